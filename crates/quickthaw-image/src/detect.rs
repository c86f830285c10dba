//! Tells from a function's files what its deploy leaves unsaid: its runtime and its handler.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use quickthaw_sys::open_regular;

use crate::error::if_present;
use crate::{DEFAULT_HANDLER, Error, Result, Runtime, Spec, server};

/// The usual names of a handler's module, and of the handler. The first that is there is taken.
const MODULES: [&str; 6] = ["app", "lambda_function", "index", "handler", "main", "lambda"];
const FUNCTIONS: [&str; 4] = ["handler", "lambda_handler", "lambdaHandler", "main"];

const NODE_ENDINGS: [&str; 3] = ["js", "mjs", "cjs"];
const MAX_MODULE_BYTES: u64 = 64 << 20;

#[derive(Debug, PartialEq, Eq)]
pub struct Detected {
    /// The source, or its only folder.
    pub root: PathBuf,
    pub runtime: Runtime,
    pub handler: String,
}

/// `opt` holds the layers.
pub fn detect(source: &Path, opt: &Path, spec: &Spec<'_>) -> Result<Detected> {
    let Spec { runtime, handler, has_python_path, .. } = *spec;
    if spec.is_server {
        return detect_server(source, spec);
    }
    let inner = only_folder(source)?.filter(|_| !has_python_path);
    for root in [Some(source.to_owned()), inner].into_iter().flatten() {
        if let Some((runtime, handler)) = (Files { root: &root, runtime }).find(handler)? {
            return Ok(Detected { root, runtime, handler });
        }
    }
    // The handler may yet come from a layer or a dependency.
    let files = Files { root: source, runtime };
    let in_layer = |name| is_file(&opt.join(name));
    let runtime = match (runtime, handler) {
        (None | Some(Runtime::Provided), _) if in_layer("bootstrap")? => Runtime::Provided,
        (Some(Runtime::Provided), _) => return Err(Error::NoBootstrap),
        (Some(runtime), Some(_)) => runtime,
        (None | Some(Runtime::Python(_)), _) if has_python_path || files.has_compiled_app()? => {
            runtime.unwrap_or(Runtime::DEFAULT_PYTHON)
        }
        _ if let Some(language) = files.other_language(handler)? => {
            return Err(Error::OtherLanguage(language));
        }
        (_, Some(_)) if files.has("package.json")? || opt.join("nodejs").is_dir() => {
            let is_python = files.has("requirements.txt")? || opt.join("python").is_dir();
            if is_python { Runtime::DEFAULT_PYTHON } else { Runtime::DEFAULT_NODE }
        }
        (_, Some(_)) => Runtime::DEFAULT_PYTHON,
        (None, None) if files.has("requirements.txt")? && !files.has_python_code()? => {
            Runtime::DEFAULT_PYTHON
        }
        (_, None) => return Err(Error::NoHandler),
    };
    Ok(Detected {
        root: source.into(),
        runtime,
        handler: handler.unwrap_or(DEFAULT_HANDLER).into(),
    })
}

/// A server's runtime says only which language the guest has, and whose packages are installed.
fn detect_server(source: &Path, spec: &Spec<'_>) -> Result<Detected> {
    if spec.handler.is_some() {
        return Err(Error::HandlerOfServer);
    }
    let mut root = source.to_owned();
    if let Some(inner) = only_folder(source)?.filter(|_| spec.command.is_none()) {
        for name in server::START_FILES {
            if is_file(&inner.join(name))? {
                root.clone_from(&inner);
            }
        }
    }
    let files = Files { root: &root, runtime: None };
    let has_javascript = list(&root)?.iter().any(|name| {
        name.rsplit_once('.').is_some_and(|(_, ending)| NODE_ENDINGS.contains(&ending))
    });
    let is_python = files.has("requirements.txt")? || files.has_python_code()?;
    let is_node = (files.has("package.json")? || has_javascript) && !is_python;
    let runtime =
        spec.runtime.unwrap_or(if is_node { Runtime::DEFAULT_NODE } else { Runtime::Provided });
    Ok(Detected { root, runtime, handler: String::new() })
}

/// The runtime that a user has asked for.
pub fn parse_runtime(name: &str) -> Result<Runtime> {
    Runtime::named(name).ok_or_else(|| {
        match name.trim_end_matches(|c: char| !c.is_ascii_alphabetic()) {
            "java" => Error::OtherLanguage("Java"),
            "dotnet" => Error::OtherLanguage(".NET"),
            "ruby" => Error::OtherLanguage("Ruby"),
            _ => Error::UnknownRuntime(name.into()),
        }
    })
}

/// What a zip holds if the function's folder was packed, and not its contents.
pub fn only_folder(dir: &Path) -> Result<Option<PathBuf>> {
    let is_litter = |name: &str| name.starts_with('.') || name == "__MACOSX";
    let mut names = list(dir)?.into_iter().filter(|name| !is_litter(name));
    let only = names.next().filter(|_| names.next().is_none()).map(|name| dir.join(name));
    Ok(only.filter(|path| !path.is_symlink() && path.is_dir()))
}

fn list(dir: &Path) -> Result<Vec<String>> {
    let names = || dir.read_dir()?.map(|it| Ok(it?.file_name().display().to_string())).collect();
    let names: std::io::Result<_> = names();
    names.map_err(Error::in_source(dir))
}

fn is_file(path: &Path) -> Result<bool> {
    match if_present(path.metadata()) {
        Err(error) if error.kind() == std::io::ErrorKind::InvalidFilename => Ok(false),
        found => Ok(found.map_err(Error::in_source(path))?.is_some_and(|it| it.is_file())),
    }
}

struct Files<'a> {
    root: &'a Path,
    /// What the user asked for.
    runtime: Option<Runtime>,
}

impl Files<'_> {
    fn has(&self, name: &str) -> Result<bool> {
        // A handler must not be able to ask what the host has.
        let is_inside = !name.starts_with('/') && !name.contains("..");
        Ok(is_inside && is_file(&self.root.join(name))?)
    }

    fn has_compiled_app(&self) -> Result<bool> {
        Ok(list(self.root)?.iter().any(|name| name.starts_with("app.") && name.ends_with(".so")))
    }

    fn has_python_code(&self) -> Result<bool> {
        Ok(list(self.root)?.iter().any(|name| name.ends_with(".py")))
    }

    fn find(&self, handler: Option<&str>) -> Result<Option<(Runtime, String)>> {
        let python = self.find_python(handler)?;
        if matches!(self.runtime, None | Some(Runtime::Provided)) && self.has("bootstrap")? {
            // Archives lose modes, so a `bootstrap` that is not executable counts unless Python can run.
            let mode = fs_err::metadata(self.root.join("bootstrap"))?.permissions().mode();
            if mode & 0o111 != 0 || python.is_none() {
                return Ok(Some((Runtime::Provided, handler.unwrap_or(DEFAULT_HANDLER).into())));
            }
        }
        if python.is_some() { Ok(python) } else { self.find_node(handler) }
    }

    fn find_python(&self, handler: Option<&str>) -> Result<Option<(Runtime, String)>> {
        let runtime @ Runtime::Python(_) = self.runtime.unwrap_or(Runtime::DEFAULT_PYTHON) else {
            return Ok(None);
        };
        let files = |module: &str| {
            let path = module.replace('.', "/");
            [".py", "/__init__.py", ".pyc"].map(|ending| format!("{path}{ending}"))
        };
        let module = handler.map(|name| name.rsplit_once('.').map_or(name, |(module, _)| module));
        let found = self.find_handler(module, files, binds_in_python)?;
        Ok(found.map(|guess| (runtime, handler.map_or(guess, str::to_owned))))
    }

    fn find_node(&self, handler: Option<&str>) -> Result<Option<(Runtime, String)>> {
        let runtime @ Runtime::Node(_) = self.runtime.unwrap_or(Runtime::DEFAULT_NODE) else {
            return Ok(None);
        };
        let files = |module: &str| NODE_ENDINGS.map(|ending| format!("{module}.{ending}"));
        // The module ends at the first dot of the last part.
        let module = handler.map(|name| {
            let start = name.rfind('/').unwrap_or(0);
            name[start..].find('.').map_or(name, |dot| &name[..start + dot])
        });
        let found = self.find_handler(module, files, binds_in_javascript)?;
        Ok(found.map(|guess| (runtime, handler.map_or(guess, str::to_owned))))
    }

    /// A module that shows no handler may still make one, so it is the last resort.
    fn find_handler(
        &self,
        wanted: Option<&str>,
        files: impl Fn(&str) -> [String; 3],
        binds: fn(&str, &str) -> bool,
    ) -> Result<Option<String>> {
        let mut fallback = None;
        for module in wanted.map_or(MODULES.to_vec(), |module| vec![module]) {
            for file in files(module) {
                if !self.has(&file)? {
                    continue;
                }
                let path = self.root.join(file);
                let mut code = Vec::new();
                open_regular(&path)
                    .and_then(|file| file.take(MAX_MODULE_BYTES).read_to_end(&mut code))
                    .map_err(Error::in_source(&path))?;
                let code = String::from_utf8_lossy(&code);
                // A script has a `main` too, beside a handler that is made in some other way.
                let is_likely = |name: &&str| *name != "main" || !has_word(&code, "handler");
                match FUNCTIONS.into_iter().filter(is_likely).find(|name| binds(&code, name)) {
                    Some(name) => return Ok(Some(format!("{module}.{name}"))),
                    None => _ = fallback.get_or_insert(format!("{module}.handler")),
                }
            }
        }
        Ok(fallback)
    }

    fn other_language(&self, handler: Option<&str>) -> Result<Option<&'static str>> {
        let entries = walkdir::WalkDir::new(self.root).max_depth(6).into_iter().flatten();
        let by_files =
            entries.take(10_000).find_map(|it| match it.path().extension()?.to_str()? {
                "class" | "jar" | "java" => Some("Java"),
                "dll" | "csproj" => Some(".NET"),
                "rb" => Some("Ruby"),
                _ => None,
            });
        let has_python = self.has("requirements.txt")? || self.has_python_code()?;
        Ok(match handler.map(|handler| handler.matches("::").count()) {
            Some(1) => by_files.or(Some("Java")),
            Some(2) => by_files.or(Some(".NET")),
            _ => by_files.filter(|_| !has_python),
        })
    }
}

fn has_word(text: &str, word: &str) -> bool {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|found| found == word)
}

fn binds_in_python(code: &str, name: &str) -> bool {
    code.lines().map(|line| line.split('#').next().unwrap_or("").trim()).any(|line| {
        let statement = line.strip_prefix("def ").or(line.strip_prefix("class ")).unwrap_or(line);
        let after_name = statement.trim_start().strip_prefix(name).map(str::trim_start);
        let defines = after_name
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['(', '=', ':', ',']));
        let imported = line.strip_prefix("from ").and_then(|rest| rest.split_once(" import "));
        let imports = imported.is_some_and(|(_, names)| names == "*" || has_word(names, name));
        // Logging has handlers too.
        imports || defines && !line.contains("logging.") && !line.contains("StreamHandler")
    })
}

fn binds_in_javascript(code: &str, name: &str) -> bool {
    code.lines().any(|line| line.contains("export") && has_word(line, name))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use quickthaw_sys::Hinted;

    use super::*;

    const HANDLER: &str = "def handler(event, context): ...";
    const LAMBDA_HANDLER: &str =
        "'A handler.'\nhandler = logging.StreamHandler()\ndef lambda_handler(";

    /// A name that ends with `*` is executable.
    fn detected(files: &[(&str, &str)], runtime: &str, handler: &str) -> String {
        let dir = tempfile::tempdir().unwrap();
        let source = dir.path().join("fn");
        for (name, contents) in files {
            let path = source.join(name.trim_end_matches('*'));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, contents).unwrap();
            let mode = if name.ends_with('*') { 0o755 } else { 0o644 };
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        let runtime = Runtime::named(runtime);
        let handler = Some(handler).filter(|name| !name.is_empty());
        let spec = Spec {
            runtime,
            handler,
            is_server: source.join("server").exists(),
            has_python_path: source.join("on-path").exists(),
            ..Spec::of(&source)
        };
        match detect(&source, &dir.path().join("opt"), &spec) {
            Ok(Detected { root, runtime, handler }) => {
                format!("{} {runtime} {handler}", root.file_name().unwrap().display())
            }
            Err(error) => error.with_hint(),
        }
    }

    #[test]
    fn what_the_first_release_deployed_keeps_its_runtime_and_handler() {
        let others = [("index.mjs", "export const handler"), ("package.json", ""), ("a.jar", "")];
        let beside = |file| [&others[..], &[("lambda_function.py", LAMBDA_HANDLER), file]].concat();
        for code in [HANDLER, "from impl import *", "from a import (\n handler,\n)", "handler=f(a)"]
        {
            assert_eq!(detected(&beside(("app.py", code)), "", ""), "fn python3.13 app.handler");
        }
        assert_eq!(detected(&beside(("bootstrap*", "")), "", ""), "fn provided.al2023 app.handler");
        let node = [("bootstrap", ""), others[0]];
        assert_eq!(detected(&node, "", "a.b"), "fn provided.al2023 a.b");
        assert_eq!(detected(&[("app/__init__.py", HANDLER)], "", ""), "fn python3.13 app.handler");
        let scripted = ("app.py", "_, handler = make()\ndef main(): ...");
        for file in [scripted, ("app.abi3.so", ""), ("on-path/app.py", HANDLER)] {
            assert_eq!(detected(&[file], "", ""), "fn python3.13 app.handler");
        }
        assert_eq!(detected(&[("src/a.py", "")], "", "src.a.f"), "fn python3.13 src.a.f");
        assert_eq!(detected(&[("requirements.txt", "")], "", "pkg.f"), "fn python3.13 pkg.f");
    }

    #[test]
    fn the_usual_layouts_are_told_from_their_files() {
        let python = ("lambda_function.py", LAMBDA_HANDLER);
        let module = ("index.mjs", "export const handler = 1");
        let found = |files: &[_]| detected(files, "", "");
        assert_eq!(found(&[python]), "fn python3.13 lambda_function.lambda_handler");
        assert_eq!(found(&[("app.py", "app = Flask()"), python]), found(&[python]));
        assert_eq!(found(&[("app.py", LAMBDA_HANDLER)]), "fn python3.13 app.lambda_handler");
        assert_eq!(found(&[module]), "fn nodejs22.x index.handler");
        assert_eq!(
            found(&[("app.js", "exports.lambdaHandler=")]),
            "fn nodejs22.x app.lambdaHandler"
        );
        let zipped = [("top/app.py", HANDLER), ("__MACOSX/top/._app.py", ""), (".DS_Store", "")];
        assert_eq!(found(&zipped), "top python3.13 app.handler");
        assert_eq!(found(&[("bootstrap", ""), ("app.py", HANDLER)]), "fn python3.13 app.handler");
        assert_eq!(
            found(&[("../opt/bootstrap", ""), ("a.sh", "")]),
            "fn provided.al2023 app.handler"
        );
        assert_eq!(detected(&[("src/a.cjs", "")], "", "src/a.b.c"), "fn nodejs22.x src/a.b.c");
        let both = [python, module, ("bootstrap*", "")];
        assert_eq!(detected(&both, "nodejs24.x", ""), "fn nodejs24.x index.handler");
    }

    #[test]
    fn a_server_gets_the_language_of_its_files() {
        let server =
            |name, runtime| detected(&[("server", ""), ("bootstrap", ""), (name, "")], runtime, "");
        assert_eq!(server("app.py", ""), "fn provided.al2023 ");
        assert_eq!(server("app.py", "python3.12"), "fn python3.12 ");
        assert_eq!(server("package.json", ""), "fn nodejs22.x ");
    }

    #[test]
    fn what_cannot_run_is_refused_with_the_way_out() {
        let java = [("example/Handler.class", "")];
        for handler in ["", "example.Handler", "example.Handler::handleRequest"] {
            let error = detected(&java, "", handler);
            assert!(error.contains("Java") && error.contains("container image"), "{error}");
        }
        assert!(detected(&[("other.py", HANDLER)], "", "").contains("--handler"));
        assert!(detected(&[("app.py", HANDLER)], "provided.al2", "").contains("`bootstrap`"));
        assert!(parse_runtime("java21").unwrap_err().to_string().contains("Java"));
        assert!(parse_runtime("python2.7").unwrap_err().with_hint().contains("python3.12"));
        assert!(parse_runtime(&"x".repeat(1000)).unwrap_err().to_string().len() < 100);
    }
}
