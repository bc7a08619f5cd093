//! A low limit on open files is named at the start, and again when it is reached.

use std::net::TcpStream;
use std::time::Duration;

use thumbring_integration::{Cluster, eventually, throughout};

const LIMITED: [&str; 4] = ["sh", "-c", "ulimit -n 256 && exec \"$@\"", "sh"];
const SHORTAGE: &str = "too many open files, so new connections get no answer";

#[tokio::test]
async fn a_limit_of_256_open_files_is_warned_of_and_logged_once_when_it_is_reached() {
    let plan = Cluster::of(1).nodes_yaml("copies: 1");
    let plan = plan.wrapper("a", &LIMITED).wrapper("proxy0", &LIMITED);
    let mut cluster = plan.start().await;
    let limited = cluster.cli().wrapped_in(&LIMITED.map(String::from));

    for (name, file) in [("proxy0", "proxy0/proxy.yaml"), ("a", "a/nodes.yaml")] {
        let checked = limited.run(&["check", file]).await;
        let warning = checked.stderr.trim().trim_start_matches("warning: ");
        assert!(
            warning.starts_with("the limit on open files is 256"),
            "{checked:?}"
        );
        assert!(cluster.log(name).contains(warning));

        let connect = |_| TcpStream::connect(cluster.address(name)).unwrap();
        let clients: Vec<_> = (0..270).map(connect).collect();
        cluster.process(name).wait_for_log(SHORTAGE).await;
        throughout(Duration::from_millis(500), async || {
            assert_eq!(cluster.log(name).matches(SHORTAGE).count(), 1);
        })
        .await;
        drop(clients);
        cluster
            .process(name)
            .wait_for_log("files can be opened again")
            .await;
    }

    eventually("an upload works", async || {
        let status = cluster
            .proxy(0)
            .put("cat.png", b"meow")
            .try_send()
            .await?
            .status;
        (status < 300).then_some(()).ok_or(status.to_string())
    })
    .await;
}
