//! The nodes and the other voters: who they are, what they last said, and the links to them.

mod endpoint;
mod lineage;
mod link;
mod node;
mod nodes;
mod voter;
mod voters;

pub use endpoint::Endpoint;
pub use lineage::Lineage;
pub use node::{Kinship, Memory, NOWHERE, Node, Source};
pub use nodes::{NodeKey, Nodes};
pub use voter::{Rival, Voter};
pub use voters::{VoterKey, Voters};
