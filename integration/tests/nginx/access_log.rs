//! The access log in its combined and JSON forms.

use std::fs;

use http::Method;
use rustix::process::Signal;
use serde_json::json;
use thumbring_integration::{RawConnection, UPLOAD_TOKEN, wait_until};

use crate::support::{JSON_LOG, lines_until, log_path, logged, small_cluster, visitor};

const COMBINED_LOG: &str = "access_log: access.log";
const AWKWARD: &[u8] = b"GET /a.jpg?q=\\x HTTP/1.0\r\nUser-Agent: say \"hi\"\t\\ \xc3\xa9\xff\r\n\
                         Referer: https://app.example/\r\n\r\n";

#[tokio::test]
async fn the_combined_form_is_that_of_nginx() {
    let cluster = small_cluster(COMBINED_LOG).start().await;
    cluster.put("a.jpg", "12345").await;
    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    connection.send(AWKWARD).await;
    assert_eq!(connection.reply().await.status, 200);
    cluster.proxy(0).head("new\nline").expect(404).await;

    let lines = lines_until(&log_path(&cluster, "proxy0"), "HEAD").await;

    let mut rests = Vec::new();
    for line in &lines {
        let (time, rest) = line
            .strip_prefix("127.0.0.1 - - [")
            .unwrap()
            .split_once("] ")
            .unwrap();
        let shape = time
            .replace(char::is_numeric, "0")
            .replace(char::is_alphabetic, "a");
        assert_eq!(shape, "00/aaa/0000:00:00:00 +0000");
        rests.push(rest);
    }
    rests.sort_unstable();
    let awkward = r#""GET /a.jpg?q=\x5Cx HTTP/1.0" 200 5 "https://app.example/" "say \x22hi\x22\x09\x5C \xC3\xA9\xFF""#;
    let (head, put) = (
        r#""HEAD /new%0Aline HTTP/1.1" 404 0 "-" "-""#,
        r#""PUT /a.jpg HTTP/1.1" 201 0 "-" "-""#,
    );
    assert_eq!(rests, [awkward, head, put]);
}

#[tokio::test]
async fn the_json_form_survives_any_bytes() {
    let cluster = small_cluster(&format!("{JSON_LOG}\ncache: {{ memory: 0 }}"))
        .start()
        .await;
    cluster.put("a.jpg", "12345").await;
    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    connection.send(AWKWARD).await;
    let reply = connection.reply().await;
    assert_eq!(reply.status, 200);

    let line = logged(&cluster, "proxy0", "GET").await;

    assert!(line["time"].as_str().unwrap().ends_with('Z'));
    assert!((0.0..30.0).contains(&line["seconds"].as_f64().unwrap()));
    let expected = json!({
        "time": line["time"], "seconds": line["seconds"], "client": "127.0.0.1", "method": "GET",
        "target": "/a.jpg?q=\\x", "protocol": "HTTP/1.0", "status": 200, "bytes": 5,
        "cache": "MISS", "request_id": reply.header("x-request-id"),
        "referer": "https://app.example/", "user_agent": "say \"hi\"\t\\ \u{e9}\u{fffd}",
    });
    assert_eq!(line, expected);
}

#[tokio::test]
async fn sampling_thins_successes_and_keeps_every_error() {
    let cluster = small_cluster("access_log: { to: access.log, sample: 0.25 }")
        .start()
        .await;
    cluster.put("a.jpg", "a").await;
    for _ in 0..40 {
        for _ in 0..10 {
            cluster.get("a.jpg").await;
        }
        cluster.assert_missing("nothing.jpg").await;
    }
    cluster.assert_missing("last.jpg").await;

    let lines = lines_until(&log_path(&cluster, "proxy0"), "/last.jpg").await;

    let count = |text| lines.iter().filter(|line| line.contains(text)).count();
    assert_eq!(count("GET /nothing.jpg"), 40);
    // 100 are expected, and these bounds are seven standard deviations away.
    assert!(
        (40..=160).contains(&count("GET /a.jpg")),
        "{}",
        count("GET /a.jpg")
    );
}

async fn assert_no_credentials(log_yaml: &str) {
    let cluster = small_cluster(&format!("{log_yaml}\nsigning_keys: [key]"))
        .start()
        .await;
    let url = cluster.run(&["sign", "PUT", "/page.html"]).await.success();
    let (url, visitor) = (url.trim(), visitor(&cluster));
    visitor
        .request(Method::PUT, url)
        .body("page")
        .expect(201)
        .await;
    visitor
        .request(Method::DELETE, &format!("{url}&more"))
        .expect(403)
        .await;
    cluster.delete("page.html").await;
    // A page that was opened by a signed URL names that URL when it loads its pictures.
    let referer = format!("https://files.example{url}");
    visitor
        .get("last.jpg")
        .header("referer", &referer)
        .expect(404)
        .await;

    let log = lines_until(&log_path(&cluster, "proxy0"), "/last.jpg")
        .await
        .join("\n");

    assert!(log.contains("&signature=-&more"), "{log}");
    let all = log + &cluster.log("proxy0");
    for secret in [&url[url.len() - 64..], UPLOAD_TOKEN] {
        assert!(!all.contains(secret), "{secret} is in:\n{all}");
    }
}

#[tokio::test]
async fn the_combined_form_holds_no_signature_or_token() {
    assert_no_credentials(COMBINED_LOG).await;
}

#[tokio::test]
async fn the_json_form_holds_no_signature_or_token() {
    assert_no_credentials(JSON_LOG).await;
}

#[tokio::test]
async fn a_rotation_and_a_stop_lose_no_line() {
    let mut cluster = small_cluster(COMBINED_LOG).start().await;
    let (log, rotated) = (
        log_path(&cluster, "proxy0"),
        cluster.folder().join("access.log.1"),
    );
    cluster.assert_missing("before").await;
    lines_until(&log, "/before").await;

    fs::rename(&log, &rotated).unwrap();
    cluster.assert_missing("between").await;
    cluster.process("proxy0").signal(Signal::USR1);
    wait_until("the log is made again", async || log.exists()).await;
    cluster.assert_missing("after").await;
    assert!(cluster.terminate("proxy0").await.success());

    let (old, new) = (
        fs::read_to_string(rotated).unwrap(),
        fs::read_to_string(log).unwrap(),
    );
    assert!(
        old.contains("/before") && new.contains("/after"),
        "{old}{new}"
    );
    assert_eq!(old.lines().count() + new.lines().count(), 3, "{old}{new}");
}

#[tokio::test]
async fn stderr_and_json_are_not_taken_for_files() {
    for (word, line) in [("stderr", "\"GET /a.jpg"), ("json", "\"target\":\"/a.jpg")] {
        let mut cluster = small_cluster(&format!("access_log: {word}")).start().await;

        cluster.assert_missing("a.jpg").await;

        cluster.process("proxy0").wait_for_log(line).await;
        assert!(!cluster.folder_of("proxy0").join(word).exists());
    }
}
