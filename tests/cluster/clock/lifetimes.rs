//! Members that disagree on `--retention` and `--pin-deadline`.

use super::{witnesses::Witnesses, *};

/// Several times the short lifetimes.
const LONG_ENOUGH: Duration = Duration::from_secs(4);

async fn cluster_with_runs() -> (Cluster, Witnesses) {
    let cluster = Cluster::start(3, &[]).await;
    cluster.settles_at(0, 3).await;
    let api = &cluster.api(0);
    api.deploy("support", "1.0.0", 100, None).await;
    Witnesses::define_workflows(api).await;
    let witnesses = Witnesses::begin(api, "before").await;
    (cluster, witnesses)
}

async fn restart_with_short_lifetimes(cluster: &mut Cluster, index: usize) {
    cluster.nodes[index].kill();
    cluster.nodes[index].arguments.extend(["--retention=1s", "--pin-deadline=1s"].map(str::to_owned));
    cluster.up(index).await;
}

#[tokio::test]
async fn a_leader_with_mistyped_lifetimes_erases_nothing_even_while_the_others_restart() {
    let (mut cluster, before) = cluster_with_runs().await;
    let (mistyped, api) = (2, &cluster.api(2));
    restart_with_short_lifetimes(&mut cluster, mistyped).await;
    make_leader(&cluster, mistyped).await;
    let during = Witnesses::begin(api, "during").await;
    let_pass(api, LONG_ENOUGH).await;
    before.assert_unchanged(api).await;

    for other in cluster.others(mistyped) {
        make_leader(&cluster, mistyped).await;
        cluster.nodes[other].kill();
        let_pass(api, LONG_ENOUGH).await;
        cluster.up(other).await;
    }
    before.finish(api).await;
    during.finish(api).await;
}

#[tokio::test]
async fn shorter_lifetimes_take_effect_once_every_member_answers_with_them() {
    let (mut cluster, before) = cluster_with_runs().await;
    let api = &cluster.api(0);
    // The two then start without the third, so only the log can tell them of its longer lifetimes.
    cluster.nodes[2].kill();
    for index in 0..2 {
        restart_with_short_lifetimes(&mut cluster, index).await;
    }
    let_pass(api, EXPIRY_ROUND).await;
    before.assert_unchanged(api).await;

    restart_with_short_lifetimes(&mut cluster, 2).await;
    for run in before.ended() {
        expires(api, run).await;
    }
    // With the old deadline it would stay open for a day.
    let pinned = change(api, "/host/pinion/pins", Api::pins_body("support", "after", 1)).await.expect(200);
    expires(api, &text(&pinned["pins"][0]["runId"])).await;
}
