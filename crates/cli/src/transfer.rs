//! `thumbring import` and `thumbring export`: their progress bar, summary and exit status.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use thumbring_config::Size;
use thumbring_transfer::export::{self, ExportOptions};
use thumbring_transfer::import::{Import, ImportOptions};
use thumbring_transfer::{Error, Reporter, Summary};

use crate::args::{ExportArgs, ImportArgs};
use crate::failure::Failure;
use crate::list::parse_prefix;
use crate::output::{grace_period, progress_bar, say, warn};
use crate::target::Access;

pub async fn import(args: ImportArgs) -> Result<(), Failure> {
    let mut options = ImportOptions::new(args.dir, parse_prefix(args.prefix.as_deref())?);
    options.exclude = args.exclude;
    options.dry_run = args.dry_run;
    options.flatten = args.flatten;
    options.follow_links = args.follow_links;
    options.overwrite = args.overwrite;
    options.keep_deleted = args.keep_deleted;
    options.ignore_origin = args.ignore_origin;
    options.publish_private = args.publish_private;
    let console = Console::new(match args.dry_run {
        true => "fit to import",
        false => "imported",
    });
    let import = Import::open(options, console.clone())?;
    let proxy = args.target.connect(Access::Write).await?;
    console.conclude(import.run(&proxy).await)
}

pub async fn export(args: ExportArgs) -> Result<(), Failure> {
    let options = ExportOptions::new(args.dir, parse_prefix(args.prefix.as_deref())?);
    let console = Console::new("exported");
    let result = if args.from_data.is_empty() {
        let token = args.read_token;
        let proxy = args.target.connect(Access::Read { token }).await?;
        export::from_cluster(&proxy, &options, console.clone()).await
    } else {
        export::from_data_dirs(&args.from_data, &options, console.clone()).await
    };
    console.conclude(result)
}

/// Shows a run on stdout and stderr.
struct Console {
    bar: ProgressBar,
    began: Instant,
    /// The word for a file that the run has moved, such as `imported`.
    moved: &'static str,
}

impl Console {
    fn new(moved: &'static str) -> Arc<Self> {
        Arc::new(Self {
            bar: progress_bar(),
            began: Instant::now(),
            moved,
        })
    }

    /// Adds to a run's error what the operator should do next.
    fn conclude(&self, result: Result<Summary, Error>) -> Result<(), Failure> {
        let Err(error) = result else { return Ok(()) };
        let moved = self.moved;
        Err(Failure::Failed(match error {
            Error::StoppedEarly(_) => {
                format!("{error}; once that is mended, run it again to go on")
            }
            Error::FilesFailed => {
                format!("not everything was {moved}; see the lines that begin with `failed`")
            }
            Error::Incomplete => format!("{error}; see the lines that begin with `incomplete`"),
            _ => return Err(error.into()),
        }))
    }
}

impl Reporter for Console {
    fn listed(&self, files: u64) {
        self.bar.set_prefix("listing");
        self.bar.set_length(files);
    }

    fn started(&self, activity: &'static str, files: u64) {
        self.bar.reset();
        self.bar.set_prefix(activity);
        self.bar.set_length(files);
    }

    fn file_done(&self, bytes_so_far: Option<u64>) {
        self.bar.inc(1);
        if let Some(bytes) = bytes_so_far.map(Size)
            && !self.bar.is_hidden()
        {
            let left = self.bar.eta().as_secs();
            self.bar.set_message(format!("{bytes}, {left} s to go"));
        }
    }

    fn warn(&self, line: &str) {
        self.bar.suspend(|| warn(line));
    }

    fn would_change(&self, line: &str) {
        self.bar.suspend(|| say(line));
    }

    fn grace_period(&self) -> Duration {
        grace_period("The import", |line| self.warn(&line))
    }

    fn finished(&self, summary: &Summary) {
        self.bar.finish_and_clear();
        say(format_args!(
            "{} {} ({}), {} unchanged, {} skipped, {} failed, in {:.1} s",
            summary.moved,
            self.moved,
            Size(summary.bytes),
            summary.unchanged,
            summary.skipped,
            summary.failed,
            self.began.elapsed().as_secs_f64(),
        ));
    }
}
