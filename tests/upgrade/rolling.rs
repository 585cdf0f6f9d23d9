//! A cluster changes its release one node at a time, while it serves.

use pinion_schemas::pin::PinRequest;

use super::{Release, format_is_raised, gate, load::Load, member, refusals, three_old_nodes};
use crate::support::*;

struct Rolling {
    cluster: Cluster,
    ids: Vec<String>,
    load: Load,
}

impl Rolling {
    async fn start() -> Self {
        let cluster = three_old_nodes(&["--snapshot-every=32KiB"]).await;
        let ids = vec![cluster.id(0).await, cluster.id(1).await, cluster.id(2).await];
        Self { load: Load::start(&cluster).await, cluster, ids }
    }

    async fn lead_from(&self, index: usize) {
        let api = self.cluster.api(index);
        // Under load the successor may be too far behind at first.
        until(&format!("node {index} leads"), async || {
            api.post("/host/pinion/cluster/transfer", json!({"to": self.ids[index]})).await;
            (self.cluster.leader(index).await == index).then_some(())
        })
        .await;
        self.load.goes_on().await;
        self.load.assert_pins_stand(&api).await;
    }

    async fn start_as(&mut self, index: usize, release: Release) {
        release.install_on(&mut self.cluster.nodes[index]);
        self.cluster.up(index).await;
        self.load.goes_on().await;
    }

    async fn replace(&mut self, index: usize, release: Release) {
        self.cluster.nodes[index].stop().await;
        self.start_as(index, release).await;
    }

    /// Keeps the node away until only a snapshot can bring it back, whichever of the others leads by then.
    async fn replace_by_snapshot(&mut self, index: usize, release: Release) {
        self.cluster.nodes[index].stop().await;
        for other in self.cluster.others(index) {
            let node = &self.cluster.nodes[other];
            let newest = || node.log_files().pop().unwrap();
            let lacked = newest();
            let later = until("the log has a newer file", async || Some(newest()).filter(|file| *file != lacked)).await;
            until("what the node lacks is purged", async || (!later.exists()).then_some(())).await;
        }
        self.start_as(index, release).await;
        assert!(self.cluster.api(index).metric("pinion_raft_snapshots_installed_total").await >= 1.0);
    }

    /// Leaves node 0 as it is. Each release leads once in the minority and once in the majority.
    async fn replace_two(&mut self, release: Release) {
        self.lead_from(0).await;
        self.replace_by_snapshot(2, release).await;
        self.lead_from(2).await;
        self.replace(1, release).await;
        self.lead_from(1).await;
        self.lead_from(0).await;
    }
}

#[tokio::test]
#[ignore = "needs the released binary in PINION_RELEASED"]
async fn three_nodes_are_replaced_put_back_and_replaced_for_good_under_load() {
    let mut rolling = Rolling::start().await;
    rolling.replace_two(Release::NewHoldingFormat).await;
    rolling.replace(0, Release::NewHoldingFormat).await;
    rolling.lead_from(1).await;
    gate::assert_format_stays(&rolling.cluster.api(1)).await;

    rolling.replace_two(Release::Old).await;
    rolling.replace(0, Release::Old).await;
    rolling.lead_from(0).await;

    // With nothing to hold it but the one old node, the format stays, even under a new leader.
    for index in [2, 1] {
        rolling.replace(index, Release::New).await;
        rolling.lead_from(index).await;
    }
    gate::assert_format_stays(&rolling.cluster.api(1)).await;
    rolling.cluster.nodes[0].stop().await;
    let old_directory = refusals::files_of(&rolling.cluster.nodes[0].data());
    rolling.start_as(0, Release::New).await;
    let format = format_is_raised(&rolling.cluster.api(0)).await;
    rolling.lead_from(0).await;

    let Rolling { mut cluster, ids, load } = rolling;
    load.finish(&cluster).await;
    until("the replicas have one digest", async || {
        let status = cluster.status(0).await;
        let digests: Vec<_> = ids.iter().map(|id| member(&status, id)["digest"].clone()).collect();
        digests.iter().all(|digest| digest["entries"].as_u64() > Some(0) && *digest == digests[0]).then_some(())
    })
    .await;
    refusals::assert_old_release_is_refused(&mut cluster, format, &old_directory).await;
}

#[tokio::test]
#[ignore = "needs the released binary in PINION_RELEASED"]
async fn a_client_that_has_spoken_message_pack_goes_on_with_the_first_release() {
    let mut node = Release::NewHoldingFormat.node(&[]);
    node.up().await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let client = Api::client_of([&node.api.url], KEY);
    let pin = async || client.pin(PinRequest::new("support".parse().unwrap(), "key".parse().unwrap())).await.unwrap();
    let first = pin().await;
    assert_eq!(pin().await, first);
    node.stop().await;
    Release::Old.install_on(&mut node);
    node.up().await;
    assert_eq!([pin().await, pin().await], [first.clone(), first]);
}
