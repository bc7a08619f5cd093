//! The first seeds of the fault suite, which between them run every kind of fault. `make chaos`
//! runs many more.

use thumbring_integration::chaos;

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_through_every_kind_of_fault() {
    for seed in 0..chaos::SEEDS_FOR_EVERY_FAULT {
        let outcome = chaos::run(seed).await;
        assert!(outcome.passed(), "{outcome}");
    }
}
