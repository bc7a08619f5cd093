//! The folder of variants. The memory cache is off, so every hit comes from it.

use std::fs;

use thumbring_integration::chaos::Damage;
use thumbring_integration::wait_until;

use super::*;

async fn start(settings: &str) -> Cluster {
    let plan = rendering(&format!("any_size: true, {settings}"));
    let cluster = plan.proxy_yaml("cache: { memory: 0 }").start().await;
    cluster.put("a", picture(RED)).await;
    cluster
}

async fn results(cluster: &Cluster, widths: &[u32]) -> String {
    let mut results = Vec::new();
    for width in widths {
        let reply = ask(cluster.proxy(0), &format!("/a?w={width}")).send().await;
        assert_eq!(seen(&reply).0, *width);
        results.push(reply.header("x-cache").unwrap().to_owned());
    }
    results.join(" ")
}

#[tokio::test]
async fn the_least_recently_used_goes_first_also_after_a_restart() {
    // Each of these takes one block.
    let mut cluster = start("disk: 12KiB").await;
    assert_eq!(
        results(&cluster, &[1, 2, 3, 1, 4]).await,
        "MISS MISS MISS HIT MISS"
    );
    assert_eq!(stored(&cluster, "proxy0").len(), 3);
    // A new file is dated by the kernel's coarse clock, and so a little early.
    assert_eq!(results(&cluster, &[4, 3, 1]).await, "HIT HIT HIT");

    cluster.kill("proxy0");
    cluster.start().await;

    assert_eq!(results(&cluster, &[2, 3, 1, 4]).await, "MISS HIT HIT MISS");
    assert_eq!(stored(&cluster, "proxy0").len(), 3);
}

#[tokio::test]
async fn it_may_be_damaged_deleted_or_blocked_at_any_time() {
    let cluster = start("").await;
    let folder = cluster.folder_of("proxy0").join("data/variants");
    results(&cluster, &[30]).await;

    for damage in [Damage::FlipAt(40), Damage::CutShort, Damage::Empty] {
        damage.apply(&stored(&cluster, "proxy0")[0]).unwrap();
        assert_eq!(results(&cluster, &[30, 30]).await, "MISS HIT");
    }
    fs::remove_dir_all(&folder).unwrap();
    assert_eq!(results(&cluster, &[30, 30]).await, "MISS HIT");

    fs::remove_dir_all(&folder).unwrap();
    fs::write(&folder, "in the way").unwrap();
    assert_eq!(results(&cluster, &[30, 30]).await, "MISS MISS");
    assert_eq!(
        cluster
            .log("proxy0")
            .matches("variants cannot be kept")
            .count(),
        1
    );
}

#[tokio::test]
async fn old_variants_go_unasked_and_strangers_files_stay() {
    let mut cluster = start("max_age: 3s").await;
    results(&cluster, &[30]).await;
    let stranger = stored(&cluster, "proxy0")[0].with_file_name("notes.txt");
    fs::write(&stranger, "mine").unwrap();
    cluster.kill("proxy0");
    cluster.start().await;

    let is_gone = async || stored(&cluster, "proxy0") == [stranger.clone()];
    wait_until("only the stranger's file is left", is_gone).await;

    assert_eq!(results(&cluster, &[30]).await, "MISS");
}
