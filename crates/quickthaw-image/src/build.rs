//! The steps of a build, in order.

use std::path::Path;
use std::time::Instant;

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::{Observer, OrLog};

use crate::base::{self, Base};
use crate::builder::{Builder, Guests};
use crate::cache::InUse;
use crate::container::Container;
use crate::detect::{Detected, detect};
use crate::error::if_present;
use crate::task::Task;
use crate::{
    Error, Images, MAX_LAYERS, ROOT_IMAGE, Result, Runtime, Spec, TASK_IMAGE, archive, debian,
    entry, initramfs, npm, pip, review, server, source,
};

/// Writes the images into the directory of `seals`, and seals each.
pub fn build(
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    guests: &dyn Guests,
    observer: &dyn Observer,
) -> Result<Images> {
    // Mistakes in the user's own files show before anything is downloaded.
    if let Some(name) = spec.packages.iter().find(|name| !debian::is_package_name(name)) {
        return Err(Error::Package(name.clone()));
    }
    if spec.layers.len() > MAX_LAYERS {
        return Err(Error::TooManyLayers);
    }
    let unpacked = seals.path("unpacked");
    let dir = as_dir(spec.source, &unpacked)?;
    let container = Container::find(dir)?;
    let in_use = InUse::begin(cache)?;
    let built = match container {
        Some(container) => build_container(&container, spec, cache, seals, observer),
        None => build_function(dir, spec, cache, seals, guests, observer),
    };
    in_use.end().or_log("collect the image cache");
    let built = built?;
    if_present(fs_err::remove_dir_all(unpacked))?;
    Ok(built)
}

fn build_container(
    container: &Container,
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    observer: &dyn Observer,
) -> Result<Images> {
    let mut entry = container.entry(spec)?;
    observer.step("Unpacking the image's layers");
    timed("building the root image", || {
        container.build(&mut entry, spec, &seals.path("tree"), &seals.path(ROOT_IMAGE))
    })?;
    timed("sealing the root image", || seals.add(ROOT_IMAGE))?;
    initramfs::add_with_kernel(spec.kernel, cache, seals, observer)?;
    let handler = spec.handler.map(str::to_owned);
    Ok(Images {
        entry,
        drives: vec![ROOT_IMAGE.into()],
        runtime: None,
        handler,
        warnings: Vec::new(),
    })
}

fn build_function(
    dir: &Path,
    spec: &Spec<'_>,
    cache: &Path,
    seals: &mut Seals,
    guests: &dyn Guests,
    observer: &dyn Observer,
) -> Result<Images> {
    let mut task = Task::create(&seals.path("tree"))?;
    for (number, layer) in (1..).zip(spec.layers) {
        let unpacked = seals.path("layer");
        let added = as_dir(layer, &unpacked).and_then(|dir| task.add_layer(dir, spec.excluded));
        added.map_err(|source| Error::InLayer { number, source: source.into() })?;
        if_present(fs_err::remove_dir_all(unpacked))?;
    }
    // No file is read before it is known that no link leads out.
    source::survey(dir, spec.excluded)?;
    let Detected { root, runtime, handler } = detect(dir, &task.opt(), spec)?;
    let handler = Some(handler).filter(|_| !spec.is_server);
    let command = spec.is_server.then(|| server::command(&root, &task.opt(), spec.command));
    let command = command.transpose()?.flatten();
    for process in command.iter().flat_map(|command| &command.ignored).take(8) {
        observer.warn(&format!("only `web` of the Procfile is run, and not `{process:.64}`"));
    }
    let command = command.as_ref().map(|command| command.text.as_str());
    if spec.runtime.is_none() || spec.handler.is_none() {
        let folder = root.strip_prefix(dir).unwrap_or(dir);
        observer.step(&describe_choice(folder, runtime, handler.as_deref(), command));
    }
    timed("staging the function", || task.add_code(&root, spec.excluded))?;
    let mut entry = entry::of_task(&task, runtime, handler.as_deref(), command, spec.memory_mib)?;
    if spec.is_server {
        entry.writable = Some(server::writable(spec, &entry.working_directory, &[])?);
    }
    let dependencies = Dependencies::plan(&task, runtime, observer)?;

    initramfs::add_with_kernel(spec.kernel, cache, seals, observer)?;
    let base = Base::cached(cache, runtime, observer)?;
    let mut image = base.image(spec.packages, observer)?;
    seals.link(&image, ROOT_IMAGE)?;
    let interpreter = base.interpreter()?;
    task.add_runtime(runtime)?;
    let scratch = seals.path("dependencies");
    let builder = Builder {
        guests,
        interpreter: &interpreter,
        root_image: &|packages| base.image(packages, observer),
        packages: spec.packages,
        cache,
        observer,
    };
    match dependencies {
        Dependencies::Python(None) => {}
        Dependencies::Python(Some(install)) => install.run(&builder, &scratch, &task.packages())?,
        Dependencies::Node(install) => install.run(&builder, &scratch, &task)?,
    }

    observer.step("Building the function's image");
    let warnings = review::warnings(&task, runtime, base::libraries(&mut image)?)?;
    warnings.iter().for_each(|warning| observer.warn(warning));
    if !matches!(runtime, Runtime::Node(_)) {
        interpreter.compile(task.path(), "/var")?;
    }
    task.write(&seals.path(TASK_IMAGE))?;
    fs_err::remove_dir_all(task.path())?;
    timed("sealing the function's image", || seals.add(TASK_IMAGE))?;
    let drives = vec![ROOT_IMAGE.into(), TASK_IMAGE.into()];
    Ok(Images { entry, drives, runtime: Some(runtime), handler, warnings })
}

enum Dependencies {
    Python(Option<pip::Install>),
    Node(npm::Install),
}

impl Dependencies {
    fn plan(task: &Task, runtime: Runtime, observer: &dyn Observer) -> Result<Self> {
        Ok(match runtime {
            Runtime::Node(_) => Self::Node(npm::Install::plan(&task.code(), observer)?),
            _ => Self::Python(pip::Install::plan(&task.code(), observer)?),
        })
    }
}

fn describe_choice(
    folder: &Path,
    runtime: Runtime,
    handler: Option<&str>,
    command: Option<&str>,
) -> String {
    let place = match folder.file_name() {
        Some(name) => format!(", in the folder {}", name.display()),
        None => String::new(),
    };
    match handler.filter(|_| runtime != Runtime::Provided) {
        None if let Some(command) = command => {
            format!("Using the runtime {runtime} and the command {command:?}{place}")
        }
        None => format!("Using the runtime {runtime} and the file `bootstrap`{place}"),
        Some(handler) => format!("Using the runtime {runtime} and the handler {handler}{place}"),
    }
}

/// `source` itself, unless it is an archive, which is then unpacked at `unpacked`.
fn as_dir<'a>(source: &'a Path, unpacked: &'a Path) -> Result<&'a Path> {
    if !source.metadata().map_err(Error::in_source(source))?.is_file() {
        return Ok(source);
    }
    let file = quickthaw_sys::open_regular(source).map_err(Error::Archive)?;
    timed("unpacking the archive", || archive::unpack(file, unpacked)).map_err(Error::Archive)?;
    Ok(unpacked)
}

/// Logs how long a step took. Programs and the cache log their own.
fn timed<T>(step: &str, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let result = work();
    tracing::debug!(elapsed = ?started.elapsed(), "finished {step}");
    result
}
