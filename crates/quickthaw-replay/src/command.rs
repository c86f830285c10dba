//! Reading a command line: which words only start another command, and which say what it will do.

use alloc::vec::Vec;

use crate::paths::file_name;
use crate::shell;

pub type Words = [Vec<u8>];

/// Programs that do little but start the rest of their command line. A line has the name, the number
/// of operands that come first, and the options that take a value.
const WRAPPERS: &str = "\
chrt 1
command 0
env 0 -u --unset -C --chdir
exec 0 -a
flock 1 -w --timeout -E
ionice 0 -c --class -n --classdata
nice 0 -n --adjustment
nohup 0
setsid 0
stdbuf 0 -i -o -e
taskset 1
time 0 -f --format -o --output
timeout 1 -s --signal -k --kill-after
xvfb-run 0 -n -s -f -e";

/// Programs that find the command by rules of their own, and whose own launch counts. A line has the
/// name, the subcommand or `-`, and the options that take a value.
const RUNNERS: &str = "\
bundle exec
bunx - -p --package
conda run -n --name -p --prefix
hatch run
micromamba run -n --name -p --prefix
npm exec -p --package -w --workspace
npm run -w --workspace
npx - -p --package
pdm run
pipenv run
pipx run --spec --python
pixi run -e --environment
pnpm dlx
pnpm exec
pnpm run
poetry run
uv run -p --python -w --with --with-requirements --project --directory --package --extra --group --env-file
uvx - -p --python -w --with --from
yarn run";

const SHELLS: &str = "ash bash dash ksh sh zsh";

/// Programs whose launch depends on their first operand more than on themselves.
const INTERPRETERS: &str = "bash bun dash deno dotnet electron env java julia lua mono node nodejs \
    npx perl php pypy python Rscript ruby sh zsh";

/// Options of theirs whose value is not what they run.
const INTERPRETER_OPTIONS: &str = "-cp -classpath --class-path --module-path --require -W -X";

/// Options that tools such as `git` and `make` take before a subcommand, with a value.
const TOOL_OPTIONS: &str = "-C -c -f -o";

fn lists(list: &str, word: &[u8]) -> bool {
    list.as_bytes().split(|&byte| byte == b' ').any(|listed| listed == word)
}

/// The lines of `table` for `program`: the second column, and the rest.
fn entries<'a>(table: &'a str, program: &'a [u8]) -> impl Iterator<Item = (&'a str, &'a str)> {
    table.lines().filter_map(|line| {
        let (name, rest) = line.split_once(' ')?;
        (name.as_bytes() == file_name(program)).then(|| rest.split_once(' ').unwrap_or((rest, "")))
    })
}

/// `words` from the first operand on.
fn operands<'a>(mut words: &'a Words, with_value: &str) -> &'a Words {
    while let [word, rest @ ..] = words
        && word.starts_with(b"-")
    {
        words = if lists(with_value, word) { rest.get(1..).unwrap_or_default() } else { rest };
    }
    words
}

/// The command that a wrapper or `sh -c` starts. It may begin with assignments.
pub fn wrapped(words: &Words) -> Option<Vec<Vec<u8>>> {
    let (program, arguments) = words.split_first()?;
    if lists(SHELLS, file_name(program)) {
        let rest = operands(arguments, "-o");
        let options = &arguments[..arguments.len() - rest.len()];
        let is_code = options.iter().any(|word| !word.starts_with(b"--") && word.contains(&b'c'));
        let (code, arguments) = rest.split_first().filter(|_| is_code)?;
        return shell::words(code, arguments);
    }
    let (own_operands, options) = entries(WRAPPERS, program).next()?;
    Some(operands(arguments, options).get(usize::from(own_operands == "1")..)?.to_vec())
}

/// The command that `uv run`, `npx` or the like starts.
pub fn run_by(words: &Words) -> Option<&Words> {
    let (program, arguments) = words.split_first()?;
    let inner = entries(RUNNERS, program).find_map(|(subcommand, options)| {
        let rest = operands(arguments, options);
        match subcommand {
            "-" => Some(rest),
            _ => (rest.first()? == subcommand.as_bytes()).then(|| operands(&rest[1..], options)),
        }
    });
    inner.filter(|inner| !inner.is_empty())
}

pub fn is_interpreter(program: &[u8]) -> bool {
    let name = file_name(program);
    let version = name.iter().rev().take_while(|byte| matches!(byte, b'0'..=b'9' | b'.')).count();
    lists(INTERPRETERS, &name[..name.len() - version])
}

/// The file, module or code that an interpreter is asked to run.
pub fn script(words: &Words) -> Option<&[u8]> {
    let (_, arguments) = words.split_first().filter(|(program, _)| is_interpreter(program))?;
    Some(operands(arguments, INTERPRETER_OPTIONS).first()?)
}

/// The first operand, if it is spelled like the `log` of `git log`.
pub fn subcommand(words: &Words) -> Option<&[u8]> {
    let word = operands(words.get(1..)?, TOOL_OPTIONS).first()?;
    let is_plain = word.iter().all(|byte| byte.is_ascii_lowercase() || *byte == b'-');
    (is_plain && (2..=24).contains(&word.len())).then_some(word)
}

pub fn is_assignment(word: &[u8]) -> bool {
    word.iter().find(|byte| b"=/".contains(byte)) == Some(&b'=')
}
