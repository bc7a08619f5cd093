//! Chunks, trailers and checksums.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use thumbring_s3::{
    Algorithm, BodyReader, Checksum, ChecksumType, Code, Hasher, ObjectChecksum, Operation, etag,
};

use crate::support::{Sent, code, seeded, sent};

/// The made-up secret and the time of the examples in Amazon's documentation.
const EXAMPLE_SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const EXAMPLE_TIME: u64 = 1_369_353_600;
const SHA256_OF_HELLO: &str = "2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824";

/// `signatures` are the head's, and then each chunk's.
fn example(signed_headers: &str, signatures: [&str; 4], trailers: &str) -> Sent {
    let [head, first, second, last] = signatures;
    let authorization = format!(
        "AWS4-HMAC-SHA256 Credential=example/20130524/us-east-1/s3/aws4_request,\
         SignedHeaders={signed_headers},Signature={head}"
    );
    let body = format!(
        "10000;chunk-signature={first}\r\n{}\r\n400;chunk-signature={second}\r\n{}\r\n\
         0;chunk-signature={last}\r\n{trailers}\r\n",
        "a".repeat(65_536),
        "a".repeat(1024)
    );
    let mut sent = sent("PUT /examplebucket/chunkObject.txt").body(body);
    sent.host = "s3.amazonaws.com".into();
    sent.with("authorization", &authorization)
        .with("content-encoding", "aws-chunked")
        .with("x-amz-date", "20130524T000000Z")
        .with("x-amz-decoded-content-length", "66560")
        .with("x-amz-storage-class", "REDUCED_REDUNDANCY")
}

fn signed_chunks() -> Sent {
    let headers = "content-encoding;content-length;host;x-amz-content-sha256;x-amz-date;\
                   x-amz-decoded-content-length;x-amz-storage-class";
    let signatures = [
        "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
        "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
        "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
        "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    ];
    example(headers, signatures, "")
        .with("content-length", "66824")
        .with("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")
}

const TRAILER: &str = "x-amz-checksum-crc32c:sOO8/Q==\r\n";
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature:\
    d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n";

fn signed_chunks_with(trailers: &str) -> Sent {
    let headers = "content-encoding;host;x-amz-content-sha256;x-amz-date;\
                   x-amz-decoded-content-length;x-amz-storage-class;x-amz-trailer";
    let signatures = [
        "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
        "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
        "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
        "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    ];
    example(headers, signatures, trailers)
        .with("x-amz-trailer", "x-amz-checksum-crc32c")
        .with(
            "x-amz-content-sha256",
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
        )
}

fn receive(sent: &Sent) -> thumbring_s3::Result<Vec<u8>> {
    Ok(sent.receive(EXAMPLE_SECRET, EXAMPLE_TIME, 4099)?.0)
}

fn unsigned_chunks(body: impl AsRef<[u8]>) -> Sent {
    let sent = sent("PUT /b/k").with("x-amz-trailer", "x-amz-checksum-crc32");
    sent.with("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER")
        .body(body)
}

fn checksum(algorithm: Algorithm, data: &[u8]) -> Checksum {
    let mut hasher = Hasher::new(Some(algorithm));
    hasher.update(data);
    hasher.finish().checksum.unwrap()
}

#[test]
fn signed_chunks_give_only_their_data() {
    // minio-go ends a trailer with a bare line feed, and puts a blank line after it.
    let as_minio = TRAILER.replace("\r\n", "\n\r\n");
    for sent in [
        signed_chunks(),
        signed_chunks_with(&[TRAILER, TRAILER_SIGNATURE].concat()),
        signed_chunks_with(&[&as_minio, TRAILER_SIGNATURE].concat()),
    ] {
        assert_eq!(receive(&sent).unwrap(), [b'a'; 66_560]);
    }
}

#[test]
fn signed_chunks_cannot_be_changed_or_cut_short() {
    let whole = signed_chunks();
    // The data of each chunk, and the last chunk's signature.
    for place in [100, 66_000, whole.body.len() - 6] {
        let mut sent = whole.clone();
        sent.body[place] = b'0';
        assert_eq!(code(receive(&sent)), Code::SignatureDoesNotMatch);
    }
    let before_last_chunk = &whole.body[..whole.body.len() - 86];
    assert_eq!(
        code(receive(&whole.clone().body(before_last_chunk))),
        Code::IncompleteBody
    );
    let mut anonymous = whole;
    anonymous.headers.remove("authorization");
    assert_eq!(code(receive(&anonymous)), Code::InvalidRequest);

    let other = TRAILER.replace("sOO8", "AAAA");
    for (trailers, expected) in [
        (String::new(), Code::MalformedTrailerError),
        (TRAILER.into(), Code::MalformedTrailerError),
        (
            [TRAILER, TRAILER_SIGNATURE, TRAILER].concat(),
            Code::MalformedTrailerError,
        ),
        (
            [&other, TRAILER_SIGNATURE].concat(),
            Code::SignatureDoesNotMatch,
        ),
    ] {
        assert_eq!(code(receive(&signed_chunks_with(&trailers))), expected);
    }
}

#[test]
fn bad_framing_is_refused() {
    let hello = "5\r\nhello\r\n0\r\n";
    let good = format!("{hello}x-amz-checksum-crc32:NhCmhg==\r\n\r\n");
    assert_eq!(receive(&unsigned_chunks(&good)).unwrap(), b"hello");
    for (body, expected) in [
        ("hello".into(), Code::IncompleteBody),
        (good.replacen('5', "4", 1), Code::IncompleteBody),
        (good.replacen('5', "+5", 1), Code::IncompleteBody),
        (
            good.replacen('5', "ffffffffffffffff", 1),
            Code::IncompleteBody,
        ),
        (
            good.replacen('5', "10000000000000005", 1),
            Code::IncompleteBody,
        ),
        ("0".repeat(300) + &good, Code::IncompleteBody),
        (good.replace("hello", "jello"), Code::BadDigest),
        (good.replace("crc32", "crc32c"), Code::MalformedTrailerError),
        (format!("{hello}\r\n"), Code::MalformedTrailerError),
        (
            good.clone() + &"\r\n".repeat(600),
            Code::MalformedTrailerError,
        ),
    ] {
        assert_eq!(code(receive(&unsigned_chunks(&body))), expected, "{body:?}");
    }
    for declared in ["4", "6"] {
        let sent = unsigned_chunks(&good).with("x-amz-decoded-content-length", declared);
        assert_eq!(code(receive(&sent)), Code::IncompleteBody);
    }
    let unannounced = sent("PUT /b/k").with("x-amz-decoded-content-length", "5");
    assert_eq!(code(receive(&unannounced.body(good))), Code::IncompleteBody);
}

#[test]
fn every_digest_that_a_client_gives_is_checked() {
    let md5 = ("content-md5", "XUFAKrxLKna5cZ2REBfFkg==");
    let payload = ("x-amz-content-sha256", SHA256_OF_HELLO);
    let sha256 = (
        "x-amz-checksum-sha256",
        "LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=",
    );
    let crc32 = ("x-amz-checksum-crc32", "NhCmhg==");
    let put = |headers: &[(&str, &str)], body: &str| {
        let with = |sent: Sent, (name, value): &(&str, &str)| sent.with(name, value);
        receive(&headers.iter().fold(sent("PUT /b/k").body(body), with))
    };
    for (headers, expected) in [
        (&[md5][..], Code::BadDigest),
        (&[crc32], Code::BadDigest),
        (&[sha256], Code::BadDigest),
        (&[md5, crc32], Code::BadDigest),
        (&[payload], Code::XAmzContentSHA256Mismatch),
        (&[payload, sha256], Code::XAmzContentSHA256Mismatch),
    ] {
        assert_eq!(put(headers, "hello").unwrap(), b"hello");
        assert_eq!(code(put(headers, "jello")), expected);
    }
    for (headers, expected) in [
        (&[("content-md5", "")][..], Code::InvalidDigest),
        (&[("x-amz-checksum-sha1", "NhCmhg==")], Code::BadDigest),
        (
            &[("x-amz-checksum-sha512", "NhCmhg==")],
            Code::NotImplemented,
        ),
        (&[("x-amz-content-sha256", "none")], Code::InvalidArgument),
        (&[crc32, sha256], Code::InvalidRequest),
    ] {
        assert_eq!(code(put(headers, "hello")), expected);
    }
}

#[test]
fn a_part_gets_its_uploads_checksum() {
    let reader =
        |sent: Sent| BodyReader::new(&sent.request(), Operation::UploadPart, None).unwrap();
    let mut plain = reader(sent("PUT /b/k").with("x-amz-content-sha256", SHA256_OF_HELLO));
    plain.require(Algorithm::Sha256).unwrap();
    plain.read(&mut &b"hello"[..]).unwrap();
    let digests = plain.finish().unwrap();
    assert_eq!(
        digests.checksum,
        Some(checksum(Algorithm::Sha256, b"hello"))
    );
    assert_eq!(
        etag(&digests.md5, Some(2)),
        "\"5d41402abc4b2a76b9719d911017c592-2\""
    );
    assert_eq!(
        code(reader(unsigned_chunks("")).require(Algorithm::Sha1)),
        Code::InvalidRequest
    );
}

#[test]
fn a_composite_checksum_is_of_the_parts_checksums() {
    let parts = [b"ab", b"cd"].map(|it| (checksum(Algorithm::Sha1, it), 2));
    let of = |algorithm, kind| ObjectChecksum::of_parts(algorithm, kind, parts);
    let joined = [parts[0].0.as_bytes(), parts[1].0.as_bytes()].concat();
    let composite = of(Algorithm::Sha1, ChecksumType::Composite).unwrap();
    assert_eq!(
        composite.to_string(),
        format!("{}-2", checksum(Algorithm::Sha1, &joined))
    );
    assert_eq!(
        code(of(Algorithm::Sha1, ChecksumType::FullObject)),
        Code::InvalidRequest
    );
    assert_eq!(
        code(of(Algorithm::Crc32, ChecksumType::Composite)),
        Code::InvalidPart
    );
}

#[test]
fn crcs_are_joined_at_the_sizes_of_real_parts() {
    let crc = crc_fast::CrcAlgorithm::Crc64Nvme;
    let [a, b] = [b"a", b"b"].map(|it| crc_fast::checksum(crc, it));
    let nvme = |crc: u64| Checksum::new(Algorithm::Crc64Nvme, &crc.to_be_bytes()).unwrap();
    for size in [5 << 20, (5 << 30) - 1] {
        let parts = [(nvme(a), 1), (nvme(b), size)];
        let joined =
            ObjectChecksum::of_parts(Algorithm::Crc64Nvme, ChecksumType::FullObject, parts);
        assert_eq!(
            joined,
            Ok(nvme(crc_fast::checksum_combine(crc, a, b, size)).into())
        );
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn chunks_decode_however_they_arrive(
        chunks in vec(vec(select(&b"\r\n0;a"[..]), 1..40), 0..6),
        piece in 1..64usize,
    ) {
        let (data, mut body) = (chunks.concat(), Vec::new());
        for chunk in &chunks {
            body.extend([format!("{:X}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        }
        let crc = checksum(Algorithm::Crc32, &data);
        body.extend(format!("0\r\nx-amz-checksum-crc32:{crc}\r\n\r\n").bytes());
        let (decoded, digests) = unsigned_chunks(&body).receive("", 0, piece).unwrap();
        prop_assert_eq!((decoded, digests.checksum), (data, Some(crc)));
        // Only the line ends after the trailer can be missed.
        let cut = (body.len() - 5).saturating_sub(piece);
        prop_assert!(unsigned_chunks(&body[..cut]).receive("", 0, piece).is_err());
    }

    #[test]
    fn combined_crcs_equal_the_crc_of_the_whole(
        parts in vec(vec(any::<u8>(), 0..300), 1..4),
        algorithm in select(&Algorithm::ALL[..3]),
    ) {
        let each = parts.iter().map(|it| (checksum(algorithm, it), it.len() as u64));
        let combined = ObjectChecksum::of_parts(algorithm, ChecksumType::FullObject, each);
        prop_assert_eq!(combined, Ok(checksum(algorithm, &parts.concat()).into()));
    }
}
