//! Finds the packages of the AWS SDK that a function imports and does not bring. The whole SDK is
//! hundreds of packages, which every Node.js function would otherwise have to carry.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;

use walkdir::WalkDir;

use crate::task::Task;

const SCOPES: [&str; 2] = ["@aws-sdk/", "@smithy/"];
const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_PACKAGES: usize = 500;

/// The SDK asks for these if it happens to have them, and Lambda has them neither.
const OPTIONAL: [&str; 2] = ["@aws-sdk/crc64-nvme-crt", "@aws-sdk/signature-v4-crt"];

pub fn wanted(task: &Task) -> io::Result<Vec<String>> {
    let is_sdk = |path: &Path| SCOPES.iter().any(|scope| path.ends_with(scope));
    let mut wanted = BTreeSet::new();
    for dir in [task.code(), task.opt()] {
        for entry in WalkDir::new(dir).into_iter().filter_entry(|entry| !is_sdk(entry.path())) {
            let entry = entry?;
            let ending = entry.path().extension().and_then(|ending| ending.to_str());
            if entry.file_type().is_file() && matches!(ending, Some("js" | "mjs" | "cjs")) {
                let mut code = Vec::new();
                fs_err::File::open(entry.path())?.take(MAX_FILE_BYTES).read_to_end(&mut code)?;
                let is_missing = |name: &&str| !is_brought(task, entry.path(), name);
                wanted.extend(
                    imports(&String::from_utf8_lossy(&code)).filter(is_missing).map(str::to_owned),
                );
            }
        }
    }
    Ok(wanted.into_iter().take(MAX_PACKAGES).collect())
}

fn is_brought(task: &Task, importer: &Path, name: &str) -> bool {
    let above = importer.ancestors().take_while(|dir| dir.starts_with(task.path()));
    let places = above.map(|dir| dir.join("node_modules"));
    let mut places = places.chain([task.runtime().join("layer_modules")]);
    places.any(|dir| dir.join(name).symlink_metadata().is_ok())
}

/// Bundlers rename `require`, so any call counts.
fn imports(code: &str) -> impl Iterator<Item = &str> {
    let places = SCOPES.iter().flat_map(|scope| code.match_indices(scope));
    places.filter_map(|(at, scope)| {
        let before = code[..at].strip_suffix(['"', '\'', '`'])?.trim_end();
        let is_import = ["(", "from", "import"].iter().any(|word| before.ends_with(word));
        let rest = &code[at + scope.len()..];
        let length =
            rest.find(|c: char| !c.is_ascii_lowercase() && !c.is_ascii_digit() && c != '-')?;
        let name = &code[at..at + scope.len() + length];
        let is_whole =
            (1..100).contains(&length) && rest[length..].starts_with(['"', '\'', '`', '/']);
        (is_import && is_whole && !OPTIONAL.contains(&name)).then_some(name)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn imports_count_and_mentions_do_not() {
        let code = r#"import{A}from"@aws-sdk/client-s3"; const b = __require( '@aws-sdk/lib-dynamodb/x');
            // Install @aws-sdk/client-sqs. name: "@aws-sdk/client-sns"; import(`@aws-sdk/client-${x}`)
            import "@smithy/types"; require("@aws-sdk/signature-v4-crt"); require("@aws-sdk/../up")"#;
        let expected = ["@aws-sdk/client-s3", "@aws-sdk/lib-dynamodb", "@smithy/types"];
        assert_eq!(Vec::from_iter(super::imports(code)), expected);
    }
}
