//! The nodes of a ring and its placement settings, as an operator writes them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::text::{ParseError, serde_as_text};

const MAX_NODES: usize = 1000;
const MAX_POINTS: u64 = 250_000;

/// A node's name. It is hashed for placement, and is safe in a path, a header or a Redis key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(Arc<str>);

impl NodeId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if (1..=64).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err(ParseError(
                "a name of 1 to 64 ASCII letters, digits, dots, dashes or underscores",
            ))
        }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(NodeId);

/// Where the copies after the first go.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    /// To the nodes that follow the primary in the list.
    #[default]
    NextInList,
    /// To the next distinct nodes on the ring, in other zones where there are any.
    Spread,
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NextInList => "next-in-list",
            Self::Spread => "spread",
        })
    }
}

impl FromStr for Placement {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text {
            "next-in-list" => Ok(Self::NextInList),
            "spread" => Ok(Self::Spread),
            _ => Err(ParseError("next-in-list or spread")),
        }
    }
}

serde_as_text!(Placement);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    /// `host:port`, as other processes reach it.
    pub address: String,
    pub weight: u32,
    pub zone: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub copies: usize,
    pub virtual_nodes: u32,
    pub placement: Placement,
    pub nodes: Vec<Member>,
}

/// Why a layout cannot be used. `index` is the place in the list of the node at fault.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    #[error("the node list is empty; list at least one node")]
    Empty,
    #[error("there are more than {MAX_NODES} nodes")]
    TooManyNodes,
    #[error("duplicate id {id}; give each node its own")]
    DuplicateId { index: usize, id: NodeId },
    #[error("duplicate address {address}; give each node its own")]
    DuplicateAddress { index: usize, address: String },
    #[error("copies is 0; keep at least 1")]
    NoCopies,
    #[error("fewer nodes ({nodes}) than copies ({copies}); add nodes or lower copies")]
    TooFewNodes { nodes: usize, copies: usize },
    #[error("virtual_nodes times the sum of the weights must be from 1 to {MAX_POINTS}")]
    Points,
    #[error("node {id} has weight 0; use 1 or more, or remove the node")]
    NoWeight { index: usize, id: NodeId },
    #[error("node {id} has a weight or a zone, which need `placement: spread`")]
    NeedsSpread { index: usize, id: NodeId },
}

impl Layout {
    /// The default settings over these ids, with made-up addresses. For examples and tests.
    ///
    /// # Panics
    /// If an id is not valid.
    pub fn of(ids: &[&str]) -> Self {
        let member = |id: &&str| Member {
            id: id.parse().expect("a valid id"),
            address: format!("{id}.invalid:7001"),
            weight: 1,
            zone: None,
        };
        Self {
            copies: ids.len().min(2),
            virtual_nodes: 100,
            placement: Placement::default(),
            nodes: ids.iter().map(member).collect(),
        }
    }

    pub fn member(&self, id: &NodeId) -> Option<&Member> {
        self.nodes.iter().find(|member| member.id == *id)
    }

    pub fn validate(&self) -> Result<(), LayoutError> {
        let (nodes, copies) = (self.nodes.len(), self.copies);
        match nodes {
            0 => return Err(LayoutError::Empty),
            _ if nodes > MAX_NODES => return Err(LayoutError::TooManyNodes),
            _ => (0..nodes).try_for_each(|index| self.validate_node(index))?,
        }
        if copies == 0 {
            return Err(LayoutError::NoCopies);
        }
        if nodes < copies {
            return Err(LayoutError::TooFewNodes { nodes, copies });
        }
        let weights: u64 = self.nodes.iter().map(|node| u64::from(node.weight)).sum();
        match weights.saturating_mul(self.virtual_nodes.into()) {
            1..=MAX_POINTS => Ok(()),
            _ => Err(LayoutError::Points),
        }
    }

    fn validate_node(&self, index: usize) -> Result<(), LayoutError> {
        let (node, earlier) = (&self.nodes[index], &self.nodes[..index]);
        let (id, address) = (node.id.clone(), node.address.clone());
        let same_address = |other: &Member| other.address.eq_ignore_ascii_case(&address);
        if earlier.iter().any(|other| other.id == id) {
            Err(LayoutError::DuplicateId { index, id })
        } else if earlier.iter().any(same_address) {
            Err(LayoutError::DuplicateAddress { index, address })
        } else if node.weight == 0 {
            Err(LayoutError::NoWeight { index, id })
        } else if self.placement != Placement::Spread && (node.weight != 1 || node.zone.is_some()) {
            Err(LayoutError::NeedsSpread { index, id })
        } else {
            Ok(())
        }
    }
}
