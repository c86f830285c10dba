//! A disk in memory that is as slow as a real one. `scripts/loop-disk` puts a file system on it.
//!
//! `model-disk serve MOUNT_POINT BYTES` needs root, and ends when it is unmounted. It shows two files:
//! `disk`, for a loop device with direct I/O, and `model`. Writing a model's name to that starts an
//! idle disk of that kind with the same contents. At first, and after `off`, nothing is delayed.
//!
//! `model-disk check FOLDER MODEL_FILE NAME` selects a model, measures it through a file in `FOLDER`,
//! and prints JSON that sets each result beside the model's figure.

mod check;
mod contents;
mod server;

use std::io;
use std::process::ExitCode;

use quickthaw_disks::model::{MODELS, Model};

fn run() -> io::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", point, bytes] => server::serve(point, bytes.parse().map_err(io::Error::other)?),
        ["check", folder, model_file, name] => {
            let names = MODELS.map(|model| model.name).join(", ");
            let unknown = || io::Error::other(format!("the models are {names}"));
            check::check(
                folder.as_ref(),
                model_file.as_ref(),
                Model::named(name).ok_or_else(unknown)?,
            )
        }
        _ => Err(io::Error::other(
            "usage: model-disk serve MOUNT_POINT BYTES | check FOLDER MODEL_FILE NAME",
        )),
    }
}

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
