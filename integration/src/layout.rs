//! Running one test on several ways of storing small files.

/// How a cluster's nodes keep small files and tombstones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DiskLayout {
    /// Format 2, as records in segments. This is what a new cluster does.
    Packed,
    /// Format 2 with `pack_under: 0`, so that every key is kept as a large file is.
    Unpacked,
    /// Format 1, with one file for each key and no log.
    Format1,
}

/// Makes tests of an `async fn(DiskLayout)`, one for each layout that is named.
///
/// `in_layouts!(damage_is_mended: packed, format_1)` gives the tests `damage_is_mended::packed` and
/// `damage_is_mended::format_1`.
#[macro_export]
macro_rules! in_layouts {
    ($story:ident: $($layout:ident),+) => {
        mod $story {
            $(
                #[tokio::test]
                async fn $layout() {
                    super::$story($crate::in_layouts!(@$layout)).await;
                }
            )+
        }
    };
    (@packed) => { $crate::DiskLayout::Packed };
    (@unpacked) => { $crate::DiskLayout::Unpacked };
    (@format_1) => { $crate::DiskLayout::Format1 };
}
