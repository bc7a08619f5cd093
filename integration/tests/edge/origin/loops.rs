//! An origin that leads back to Thumbring.

use thumbring_integration::{Cluster, Port};

use super::{assert_nothing_stored, create};
use crate::proxy::Proxy;

#[tokio::test]
async fn an_origin_that_is_the_cluster_itself_is_named_at_once() {
    let port = Port::reserve();
    let origin = format!("origin: http://{}", port.address());
    let cluster = Cluster::of(2).proxies(2).proxy_yaml(&origin).start().await;
    // As a load balancer in front of the proxies does.
    let listener = tokio::net::TcpListener::bind(port.address())
        .await
        .expect("bind");
    let back = cluster.address("proxy1");
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut proxy = tokio::net::TcpStream::connect(back).await?;
                tokio::io::copy_bidirectional(&mut client, &mut proxy).await
            });
        }
    });

    for request in [
        cluster.proxy(0).get("file"),
        cluster.proxy(1).get("file"),
        create(&cluster, "file"),
    ] {
        let reply = request.send().await;
        reply.assert_refusal(502);
        assert!(reply.text().contains("leads back"), "{reply:?}");
    }
    assert_nothing_stored(&cluster).await;

    // Another proxy's request is no loop.
    cluster.put("file", "new").await;
    let cache = Proxy::start(&origin).await;
    assert_eq!(cache.client.get("file").expect(200).await.body, b"new");
}
