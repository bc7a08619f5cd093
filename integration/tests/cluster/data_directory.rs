//! A node runs only on its own directory, and only once.

use std::fs;

use thumbring_integration::{
    CLUSTER, Cli, Cluster, DiskLayout, Output, Port, REDIS, SECRET, content, in_layouts,
};

/// Runs node `id` on a spare port, with the data directory of `owner`.
async fn run_on_directory_of(cluster: &Cluster, id: &str, owner: &str, extra: &[&str]) -> Output {
    let port = Port::reserve();
    let config = format!(
        "cluster: {CLUSTER}\nredis: redis://{}\nsecret: {SECRET}\ncopies: 1\n\
         nodes: [{{ id: {id}, address: \"{}\", data: {owner}/data }}]",
        cluster.address(REDIS),
        port.address(),
    );
    fs::write(cluster.folder().join("mistaken.yaml"), config).unwrap();
    let args = [&["node", "--config", "mistaken.yaml", "--id", id], extra].concat();
    Cli::in_folder(cluster.folder()).run(&args).await
}

#[tokio::test]
async fn a_node_refuses_another_nodes_directory() {
    let mut cluster = Cluster::of(3).start().await;
    let files = cluster.fill("photos", 10).await;
    cluster.kill("a");
    cluster.kill("b");
    let before = cluster.disk("b").contents();

    for flags in [&[][..], &["--replace-disk"]] {
        run_on_directory_of(&cluster, "a", "b", flags)
            .await
            .assert_failure(1, &["node b"]);
    }

    assert_eq!(cluster.disk("b").contents(), before);
    cluster.start().await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_node_refuses_to_run_twice_on_its_directory() {
    let cluster = Cluster::of(3).start().await;

    run_on_directory_of(&cluster, "a", "a", &[])
        .await
        .assert_failure(1, &["another process"]);

    assert_eq!(
        cluster
            .put(&cluster.key_with_primary("a"), b"still")
            .await
            .copies(),
        2
    );
}

#[tokio::test]
async fn a_node_refuses_another_clusters_directory() {
    let mut cluster = Cluster::of(3).start().await;

    cluster.set_nodes_yaml("a", "cluster: avatars");
    cluster.spawn("a", &[]);

    assert_eq!(cluster.process("a").wait().await.code(), Some(1));
    let log = cluster.log("a");
    assert!(
        log.lines()
            .last()
            .is_some_and(|line| line.contains("thumbs")),
        "{log}"
    );
}

in_layouts!(files_lie_at_the_configured_depth_under_a_recognisable_name: unpacked, format_1);
async fn files_lie_at_the_configured_depth_under_a_recognisable_name(layout: DiskLayout) {
    let builder = Cluster::of(3)
        .layout(layout)
        .nodes_yaml_for("a", "storage: { depth: 3 }");
    let cluster = builder.start().await;

    cluster.put("cat.png", b"meow").await;

    for (id, folder) in [("c", "files/6e/9f"), ("a", "files/6e/9f/59")] {
        let path = cluster.disk(id).path_of("cat.png").expect("the file");
        assert_eq!(path.parent().unwrap(), cluster.disk(id).root().join(folder));
        assert!(path.to_string_lossy().ends_with("cat.png"), "{path:?}");
        assert!(fs::read(path).unwrap().starts_with(b"meow"));
    }
}

#[tokio::test]
async fn a_new_cluster_packs_small_files_and_tombstones_but_not_large_files() {
    let cluster = Cluster::of(2).start().await;
    let (small, large) = (content("small", 1 << 20), content("large", (1 << 20) + 1));

    cluster.put("small", &small).await;
    cluster.put("large", &large).await;
    cluster.proxy(0).delete("gone").expect(404).await;

    let disk = cluster.disk("a");
    assert!(disk.holds("small", small) && disk.is_packed("small"));
    assert!(disk.holds_tombstone("gone") && disk.is_packed("gone"));
    assert!(disk.holds("large", large) && !disk.is_packed("large"));
    assert_eq!(
        (disk.count(), disk.paths().len(), disk.segments().len()),
        (3, 1, 1)
    );
}
