//! Sizes, times and addresses as operators write them.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use thumbring_config::{Address, Setting, Size};

#[test]
fn sizes_take_binary_and_decimal_units() {
    for (text, bytes) in [
        ("0", 0),
        ("4096", 4096),
        ("7B", 7),
        ("256MiB", 256 << 20),
        ("2 gib", 2 << 30),
        ("512Mi", 512 << 20),
        ("64m", 64 << 20),
        ("1.5GB", 1_500_000_000),
        ("0.5KiB", 512),
    ] {
        assert_eq!(Size::parse(text), Ok(Size(bytes)), "{text}");
    }
    for text in [
        "", "MiB", "-1", "1.2.3k", "1e3", "1,5G", "1XB", "1Mbit", "inf", "9999PiB",
    ] {
        assert!(Size::parse(text).unwrap_err().contains("such as"), "{text}");
    }
}

#[test]
fn sizes_print_in_the_largest_unit_that_fits() {
    let printed = [0, 1000, 1536, 100 << 20, u64::MAX].map(|bytes| Size(bytes).to_string());
    assert_eq!(
        printed,
        ["0 B", "1000 B", "1.5 KiB", "100 MiB", "16384 PiB"]
    );
}

#[test]
fn times_need_a_unit_and_are_bounded() {
    for (text, millis) in [
        ("250ms", 250),
        ("1s", 1000),
        ("15m", 900_000),
        ("1h 30m", 5_400_000),
        ("14d", 1_209_600_000),
    ] {
        assert_eq!(Duration::parse(text), Ok(Duration::from_millis(millis)));
    }
    for text in [
        "",
        "15",
        "0s",
        "-1s",
        "soon",
        "101years",
        "99999999999999999999d",
        "18446744073709551615s 1000ms",
    ] {
        assert!(
            Duration::parse(text).unwrap_err().contains("such as"),
            "{text}"
        );
    }
}

#[test]
fn an_address_is_a_host_and_a_port() {
    for text in [
        "127.0.0.1:1",
        "[::1]:65535",
        "node_a.example-1.invalid:7001",
    ] {
        assert_eq!(Address::parse(text), Ok(Address(text.into())));
    }
    for text in [
        "",
        "h",
        "h:",
        ":1",
        "h:0",
        "h:65536",
        "::1:80",
        "http://h:1",
        "a b:1",
        "h:1/",
        "80:8080",
    ] {
        assert!(Address::parse(text).is_err(), "{text}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(256)
    })]

    #[test]
    fn a_printed_size_reads_back_to_within_its_rounding(bits in any::<u64>(), shift in 2..64_u32) {
        let size = Size(bits >> shift);
        let read = Size::parse(&size.to_string()).unwrap();
        prop_assert!(read.0.abs_diff(size.0) <= size.0 / 20);
    }
}
