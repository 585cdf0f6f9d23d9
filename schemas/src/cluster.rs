//! The nodes of a cluster.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::spelled::spelled;

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    pub cluster_id: String,
    /// The node that answered.
    #[serde(rename = "self")]
    pub this: String,
    /// Null while the node that answered can reach none.
    pub leader: Option<String>,
    pub term: u64,
    pub nodes: Vec<NodeStatus>,
}

spelled! {
    pub enum NodeRole {
        Leader = "leader",
        Follower = "follower",
        Learner = "learner",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub id: String,
    pub voter: bool,
    pub role: NodeRole,
    pub url: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer_address: Option<String>,
    /// Log entries behind the leader. Absent without a leader.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag: Option<u64>,
    /// Milliseconds since the leader last heard from the node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_contact_ms: Option<u64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Transfer {
    /// The voter that is furthest along when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
}
