//! What a client watches. The server keeps that on one private link.

use crate::backend::{Claim, LinkId};
use crate::frontend::call::Target;
use crate::frontend::features::Port;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Watch {
    #[default]
    Nothing,
    On {
        link: LinkId,
        target: Target,
    },
    /// The link that watched is gone, so `EXEC` must assume that a key changed.
    Broken,
}

impl Watch {
    pub fn link(self) -> Option<LinkId> {
        if let Self::On { link, .. } = self { Some(link) } else { None }
    }

    pub fn target(self) -> Option<Target> {
        if let Self::On { target, .. } = self { Some(target) } else { None }
    }

    /// Whether an `EXEC` on `link` would see every change that it must.
    pub fn holds_on(self, link: LinkId) -> bool {
        self == Self::Nothing || self.link() == Some(link)
    }

    /// A `WATCH` is about to be sent on `link`.
    pub fn extend(&mut self, port: &mut Port<'_>, link: LinkId, target: Target) {
        if self.holds_on(link) {
            *self = Self::On { link, target };
            port.links().claim(link, Claim::Watch);
        } else {
            // Its slot has moved since the last WATCH.
            self.abandon(port);
            *self = Self::Broken;
            port.links().spoil(link);
        }
    }

    /// The server has let go of the keys.
    pub fn end(&mut self, port: &mut Port<'_>) {
        std::mem::take(self)
            .link()
            .into_iter()
            .for_each(|link| port.links().release(link, Claim::Watch));
    }

    /// The server may still have the keys.
    pub fn abandon(&mut self, port: &mut Port<'_>) {
        std::mem::take(self).link().into_iter().for_each(|link| port.links().close(link));
    }
}
