//! Real clients with their default settings, each over HTTP and over HTTPS.
//!
//! `make test` runs boto3 and rclone. `make test-s3-clients` adds the ones that are ignored here.

mod user;

use thumbring_integration::{S3_MAIN, content};

use self::user::{User, installed, script};
use crate::support::MIB;

/// Defines a module named after the story, with a test for each scheme.
macro_rules! over_both {
    ($story:ident $(, #[$ignore:meta])?) => {
        mod $story {
            #[tokio::test]
            $(#[$ignore])?
            async fn over_http() {
                super::$story(super::User::over("http").await).await;
            }

            #[tokio::test]
            $(#[$ignore])?
            async fn over_https() {
                super::$story(super::User::over("https").await).await;
            }
        }
    };
}

over_both!(boto3);
over_both!(rclone);
over_both!(newer_rclone, #[ignore = "make test-s3-clients"]);
over_both!(aws_cli, #[ignore = "make test-s3-clients"]);
over_both!(mc, #[ignore = "make test-s3-clients"]);
over_both!(s3cmd, #[ignore = "make test-s3-clients"]);
over_both!(restic, #[ignore = "make test-s3-clients"]);
over_both!(django_storages, #[ignore = "make test-s3-clients"]);

async fn boto3(user: User) {
    let python = user.tool(installed("boto3/bin/python"));
    python.run_with(&[&script("boto3_story.py")]).await;
}

async fn django_storages(user: User) {
    user.cluster.s3(0).create_bucket("media").await;
    let python = user.tool(installed("django/bin/python"));
    python.run_with(&[&script("django_story.py")]).await;
}

async fn rclone(user: User) {
    rclone_story(&user, "rclone".into()).await;
}

async fn newer_rclone(user: User) {
    rclone_story(&user, installed("conda/bin/rclone")).await;
}

async fn rclone_story(user: &User, program: String) {
    let (id, secret) = S3_MAIN;
    let config = format!(
        "[s3]\ntype = s3\nprovider = Other\nendpoint = {}\n\
         access_key_id = {id}\nsecret_access_key = {secret}\n",
        user.endpoint
    );
    user.write(".rclone.conf", config);
    user.write_album(6 * MIB);
    // By default rclone would repeat a run that fails, and so hide the failure.
    let rclone = user.tool(program).with_env("RCLONE_RETRIES", "1");
    // Version 1.60 does not start while this is set. It trusts SSL_CERT_FILE.
    let rclone = rclone.with_env("AWS_CA_BUNDLE", "");
    rclone.run("sync album s3:media").await;
    rclone.run("check album s3:media").await;
    user.assert_stored("media").await;

    // A new time alone makes rclone copy the object onto itself.
    rclone
        .run("touch --timestamp 2020-01-02T03:04:05 album/cat.png")
        .await;
    user.remove("album/empty");
    rclone.run("sync album s3:media").await;
    let times = rclone.run("lsl s3:media").await;
    assert!(times.contains("2020-01-02 03:04:05"), "{times}");
    rclone.run("sync s3:media back").await;
    user.assert_copy("back");

    rclone
        .run("copyto --s3-upload-cutoff 5M album/large.bin s3:media/in-parts")
        .await;
    rclone.run("moveto s3:media/in-parts s3:media/moved").await;
    rclone.run("copyto s3:media/moved moved").await;
    assert!(user.read("moved") == user.read("album/large.bin"));
    let link = rclone.run("link s3:media/cat.png").await;
    user.assert_link(&link, "album/cat.png").await;
    rclone.run("purge s3:media").await;
    user.cluster.s3(0).head("/media").expect(404).await;
}

async fn aws_cli(user: User) {
    user.write_album(9 * MIB);
    let aws = user.tool(installed("conda/bin/aws"));
    aws.run("s3 mb s3://media").await;
    aws.run("s3 sync album s3://media --acl public-read").await;
    user.assert_stored("media").await;
    assert!(user.cluster.get("media/cat.png").await == user.read("album/cat.png"));
    assert_eq!(aws.run("s3 sync album s3://media").await, "");

    user.remove("album/empty");
    aws.run("s3 sync album s3://media --delete").await;
    aws.run("s3 mv s3://media/large.bin s3://media/moved").await;
    aws.run("s3 mv s3://media/moved s3://media/large.bin").await;
    aws.run("s3 sync s3://media back").await;
    user.assert_copy("back");
    let head = "s3api head-object --bucket media --key cat.png --checksum-mode ENABLED";
    let head = aws.run(head).await;
    assert!(head.contains("ChecksumCRC64NVME"), "{head}");
    let link = aws.run("s3 presign s3://media/cat.png").await;
    user.assert_link(&link, "album/cat.png").await;
    aws.run("s3 rb s3://media --force").await;
    user.cluster.s3(0).head("/media").expect(404).await;
}

async fn mc(user: User) {
    let (id, secret) = S3_MAIN;
    user.write_album(17 * MIB);
    let mc = user.tool(installed("conda/bin/mc"));
    mc.run(&format!("alias set store {} {id} {secret}", user.endpoint))
        .await;
    mc.run("mb store/media").await;
    mc.run("mirror album store/media").await;
    user.assert_stored("media").await;
    mc.run("mv store/media/large.bin store/media/moved").await;
    mc.run("mv store/media/moved store/media/large.bin").await;
    mc.run("mirror store/media back").await;
    user.assert_copy("back");

    mc.run("cp --checksum CRC32C --tags kind=cat album/cat.png store/media/tagged")
        .await;
    assert!(mc.run("tag list store/media/tagged").await.contains("kind"));
    mc.run("stat store/media").await;
    mc.run("ilm rule add --expire-days 30 --prefix tmp/ store/media")
        .await;
    assert!(mc.run("ilm rule export store/media").await.contains("tmp/"));
    let shared = mc.run("share download store/media/cat.png").await;
    let link = shared.split_once("Share: ").expect("a link").1;
    user.assert_link(link, "album/cat.png").await;
    mc.run("anonymous set download store/media").await;
    assert!(user.cluster.get("media/tagged").await == user.read("album/cat.png"));
    mc.run("rb --force store/media").await;
    user.cluster.s3(0).head("/media").expect(404).await;
}

async fn s3cmd(user: User) {
    let ((id, secret), (scheme, host)) = (S3_MAIN, user.endpoint.split_once("://").unwrap());
    let config = format!(
        "[default]\naccess_key = {id}\nsecret_key = {secret}\nhost_base = {host}\n\
         host_bucket = {host}\nuse_https = {}\n",
        scheme == "https"
    );
    user.write(".s3cfg", config);
    user.write_album(16 * MIB);
    let s3cmd = user.tool(installed("conda/bin/s3cmd"));
    s3cmd.run("mb s3://media").await;
    s3cmd.run("sync album/ s3://media/").await;
    user.assert_stored("media").await;
    s3cmd.run("mv s3://media/cat.png s3://media/moved").await;
    s3cmd
        .run("--signature-v2 mv s3://media/moved s3://media/cat.png")
        .await;
    s3cmd.run("sync s3://media/ back/").await;
    user.assert_copy("back");

    s3cmd.run("info s3://media").await;
    // It writes `http` in a link, whatever the endpoint's scheme is.
    let link = s3cmd.run("signurl s3://media/cat.png +600").await;
    let link = link.replace("http://", &format!("{scheme}://"));
    user.assert_link(&link, "album/cat.png").await;
    s3cmd.run("setacl --acl-public s3://media/cat.png").await;
    assert!(user.cluster.get("media/cat.png").await == user.read("album/cat.png"));
    s3cmd.run("rb --recursive s3://media").await;
    user.cluster.s3(0).head("/media").expect(404).await;
}

async fn restic(user: User) {
    user.write_album(20 * MIB);
    let restic = user.tool(installed("conda/bin/restic"));
    let restic = restic.with_env("RESTIC_PASSWORD", "made-up");
    let restic = restic.with_env("RESTIC_REPOSITORY", &format!("s3:{}/backup", user.endpoint));
    restic.run("init").await;
    restic.run("backup album").await;
    user.write("album/large.bin", content("changed", MIB));
    restic.run("backup album").await;
    restic.run("forget --keep-last 1 --prune").await;
    restic.run("check --read-data").await;
    restic.run("restore latest --target back").await;
    user.assert_copy("back/album");
}
