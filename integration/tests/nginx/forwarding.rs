//! Request ids and `X-Forwarded-For`, which count only when a trusted proxy sends them.

use std::collections::BTreeSet;

use http::Method;

use crate::support::{JSON_LOG, logged, small_cluster, visitor};

#[tokio::test]
async fn every_reply_has_its_own_id_and_a_stranger_is_not_believed() {
    for trust in ["", "trusted_proxies: [10.0.0.0/8]"] {
        let cluster = small_cluster(&format!("{JSON_LOG}\n{trust}")).start().await;
        let mut ids = BTreeSet::new();
        for request in [
            cluster.proxy(0).put("a.jpg", "a"),
            visitor(&cluster).get("a.jpg"),
            visitor(&cluster).get("a.jpg"),
            visitor(&cluster).delete("a.jpg"),
            visitor(&cluster).request(Method::GET, "/%00"),
        ] {
            let request = request.header("x-forwarded-for", "203.0.113.7, 10.0.0.1");
            let reply = request.header("x-request-id", "chosen").send().await;
            let id = reply.header("x-request-id").unwrap().to_owned();
            let line = logged(&cluster, "proxy0", &id).await;
            assert_eq!(line["status"], reply.status);
            assert_eq!(line["client"], "127.0.0.1");
            assert!(id.len() == 32 && ids.insert(id), "{reply:?}");
        }
    }
}

#[tokio::test]
async fn a_trusted_proxy_names_the_client_and_the_request() {
    let yaml = format!("{JSON_LOG}\ntrusted_proxies: [127.0.0.1, 10.0.0.0/8]");
    let cluster = small_cluster(&yaml).start().await;
    let chains: [(&[&str], &str); 9] = [
        (&[], "127.0.0.1"),
        (&["203.0.113.7"], "203.0.113.7"),
        (&["203.0.113.7, 10.1.2.3"], "203.0.113.7"),
        (&["198.51.100.1, 203.0.113.7,10.1.2.3"], "203.0.113.7"),
        (&["198.51.100.1", "203.0.113.7", "10.1.2.3"], "203.0.113.7"),
        (&["203.0.113.7:4711"], "203.0.113.7"),
        (&["[2001:db8::1]:4711, ::ffff:10.1.2.3"], "2001:db8::1"),
        (&["203.0.113.7, unknown, 10.1.2.3"], "10.1.2.3"),
        (&[""], "127.0.0.1"),
    ];
    for (row, (lines, client)) in chains.into_iter().enumerate() {
        let id = format!("front-{row}");
        let mut request = visitor(&cluster).get("a.jpg").header("x-request-id", &id);
        for line in lines {
            request = request.header("x-forwarded-for", line);
        }
        assert_eq!(request.send().await.header("x-request-id"), Some(&*id));
        assert_eq!(
            logged(&cluster, "proxy0", &id).await["client"],
            client,
            "{lines:?}"
        );
    }

    for unfit in ["", "two words", &"x".repeat(129)] {
        let reply = visitor(&cluster)
            .get("a.jpg")
            .header("x-request-id", unfit)
            .send()
            .await;
        assert_eq!(
            reply.header("x-request-id").map(str::len),
            Some(32),
            "{unfit:?}"
        );
    }
}
