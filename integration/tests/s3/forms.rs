//! Uploads from a browser's form.

use thumbring_integration::{S3_OTHER, S3Client, S3Request, content};

use crate::support::{MIB, etag_of, keys_in, with_bucket};

const CONDITIONS: &str = r#"{"bucket":"media"},["starts-with","$key","up/"],
    ["content-length-range",1,50000000],["starts-with","$success_action_status",""]"#;

fn form_body(signer: &S3Client, fields: &[(&str, &str)], file: &[u8]) -> Vec<u8> {
    let signature = signer.form_fields(CONDITIONS);
    let signature = signature.iter().map(|(name, value)| (*name, &**value));
    let part = "--edge\r\nContent-Disposition: form-data; name=";
    let mut body = String::new();
    for (name, value) in fields.iter().copied().chain(signature) {
        body += &format!("{part}\"{name}\"\r\n\r\n{value}\r\n");
    }
    body += &format!("{part}\"file\"; filename=\"cat.png\"\r\n\r\n");
    let ending = format!("\r\n{part}\"submit\"\r\n\r\nUpload\r\n--edge--\r\n");
    [body.as_bytes(), file, ending.as_bytes()].concat()
}

fn post(s3: &S3Client, body: impl AsRef<[u8]>) -> S3Request {
    let request = s3.anonymous().post("/media", body);
    request.header("content-type", "multipart/form-data; boundary=edge")
}

#[tokio::test]
async fn a_form_stores_its_file_without_holding_it_in_memory() {
    let (mut cluster, s3) = with_bucket().await;
    let file = content("film", 40 * MIB);
    let fields = [("key", "up/${filename}"), ("success_action_status", "201")];
    post(&s3, form_body(&s3, &fields, &file[..MIB]))
        .expect(201)
        .await;
    let before = cluster.process("proxy0").peak_memory();

    let reply = post(&s3, form_body(&s3, &fields, &file)).expect(201).await;

    let grown = cluster.process("proxy0").peak_memory() - before;
    assert!(grown < 20 * MIB as u64, "the proxy grew by {grown} bytes");
    assert_eq!(reply.xml("Key"), ["up/cat.png"]);
    assert_eq!(reply.xml("ETag"), [etag_of(&file)]);
    assert!(s3.get("/media/up/cat.png").expect(200).await.body == file);
}

#[tokio::test]
async fn a_form_outside_its_policy_or_its_signers_rights_stores_nothing() {
    let (_cluster, s3) = with_bucket().await;
    let good = [("key", "up/a"), ("success_action_status", "204")];
    let (elsewhere, extra) = (
        [("key", "a"), good[1]],
        [good[0], good[1], ("acl", "public-read")],
    );
    let (other, forger) = (s3.signing_as(S3_OTHER), s3.signing_as(("main", "wrong")));
    let whole = form_body(&s3, &good, &[b'x'; 5000]);
    let padding = "x".repeat(100_000);

    for (body, status, code) in [
        (form_body(&s3, &elsewhere, b"x"), 403, "AccessDenied"),
        (form_body(&s3, &extra, b"x"), 403, "AccessDenied"),
        (form_body(&other, &good, b"x"), 403, "AccessDenied"),
        (
            form_body(&forger, &good, b"x"),
            403,
            "SignatureDoesNotMatch",
        ),
        (form_body(&s3, &good, b""), 400, "EntityTooSmall"),
        (
            whole[..whole.len() - 1000].to_vec(),
            400,
            "MalformedPOSTRequest",
        ),
        (b"--edge--\r\n".to_vec(), 400, "InvalidArgument"),
        (
            form_body(&s3, &[("x-ignore-a", &padding)], b"x"),
            400,
            "MaxPostPreDataLengthExceededError",
        ),
    ] {
        post(&s3, body).refused(status, code).await;
    }

    assert_eq!(keys_in(&s3, "media").await, [""; 0]);
    post(&s3, whole).expect(204).await;
}
