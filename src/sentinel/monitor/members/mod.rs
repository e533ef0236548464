//! The nodes and the other voters: who they are, what they last said, and the links to them.

mod belonging;
mod endpoint;
mod health;
mod lineage;
mod link;
mod naming;
mod node;
mod nodes;
mod orders;
mod voter;
mod voters;

pub use belonging::{Belonging, Kinship};
pub use endpoint::Endpoint;
pub use health::Health;
pub use lineage::Lineage;
pub use naming::Source;
pub use node::{Memory, NOWHERE, Node};
pub use nodes::{NodeKey, Nodes};
pub use orders::Orders;
pub use voter::{Rival, Voter};
pub use voters::{VoterKey, Voters};
