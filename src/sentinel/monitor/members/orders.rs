//! What a node has been told to do, and what it made of that.

use std::time::Instant;

use crate::net::Address;
use crate::report::Trouble;
use crate::sentinel::monitor::context::Context;
use crate::sentinel::monitor::messages::Order;

#[derive(Debug, Default)]
pub struct Orders {
    ordered_at: Option<Instant>,
    /// When the latest `CONFIG REWRITE` was sent that has succeeded, or that never will.
    rewritten_at: Option<Instant>,
    /// Why it refused its latest change of role.
    refusal: Option<String>,
    /// The latest order that it refused, until it obeys one like it.
    denied: Option<(Order, Trouble)>,
}

impl Orders {
    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub fn must_save_role(cx: &Context) -> bool {
        #[cfg(test)]
        if cx.sabotage == Some(crate::sentinel::monitor::Sabotage::SkipRewrite) {
            return false;
        }
        cx.policy().is_strict()
    }

    /// Whether the role that it was given at `time` or later is as lasting as it has to be, or as
    /// it can be.
    pub fn has_saved_role_since(&self, cx: &Context, time: Instant) -> bool {
        !Self::must_save_role(cx) || self.rewritten_at >= Some(time)
    }

    pub(super) fn trouble(&self) -> Option<&Trouble> {
        self.denied.as_ref().map(|(_, trouble)| trouble)
    }

    pub(super) fn latest_at(&self) -> Option<Instant> {
        self.ordered_at
    }

    pub(super) fn on_sent(&mut self, now: Instant) {
        (self.ordered_at, self.refusal) = (Some(now), None);
    }

    pub(super) fn forget_latest(&mut self) {
        self.ordered_at = None;
    }

    pub(super) fn on_obeyed(&mut self, sent_at: Instant, order: &Order) {
        self.denied.take_if(|(denied, _)| denied.command() == order.command());
        if *order == Order::RewriteConfig {
            self.rewritten_at = Some(sent_at);
        }
    }

    pub(super) fn on_refused(
        &mut self,
        cx: &mut Context,
        address: &Address,
        sent_at: Instant,
        order: Order,
        error: String,
    ) {
        let Some(trouble) = order.trouble(&error) else { return };
        if self.trouble() != Some(&trouble) {
            cx.warn(format!("{address}: {trouble}"));
        }
        if order == Order::RewriteConfig {
            self.rewritten_at = Some(sent_at);
            // Many servers run without a file. Only `ack-replicas` promises anything that needs one.
            if !cx.policy().is_strict() {
                return;
            }
        }
        let hides_worse = self.denied.as_ref().is_some_and(|(denied, _)| denied.changes_role());
        if order.changes_role() {
            (self.refusal, self.denied) = (Some(error), Some((order, trouble)));
        } else if !hides_worse {
            self.denied = Some((order, trouble));
        }
    }

    pub(super) fn on_new_run(&mut self) {
        (self.rewritten_at, self.denied) = (None, None);
    }
}
