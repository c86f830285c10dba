//! The files that give each clone of a Python, Node.js or JVM process random numbers of its own.

use std::io;
use std::path::Path;

use crate::archive::Tree;

const PYTHON: &[u8] = include_bytes!("../runtime/python/quickthaw_reseed.py");
const PYTHON_FORKS: &[u8] = include_bytes!("../runtime/python/quickthaw_forks.py");
const NODE: &[u8] = include_bytes!("../runtime/node/reseed.cjs");
const NODE_ADDON: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reseed.node"));
const JVM_AGENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reseed.so"));

pub fn add_for_python(tree: &mut Tree, dir: &Path) -> io::Result<()> {
    tree.write(&dir.join("quickthaw_reseed.py"), PYTHON)?;
    tree.write(&dir.join("quickthaw_forks.py"), PYTHON_FORKS)
}

pub fn add_for_node(tree: &mut Tree, dir: &Path) -> io::Result<()> {
    tree.write(&dir.join("reseed.cjs"), NODE)?;
    tree.write(&dir.join("reseed.node"), NODE_ADDON)
}

/// For `NODE_OPTIONS`, where the guest has the files in `dir`.
pub fn node_option(dir: &str) -> String {
    format!("--require {dir}/reseed.cjs")
}

pub fn add_for_jvm(tree: &mut Tree, dir: &Path) -> io::Result<()> {
    tree.write(&dir.join("reseed.so"), JVM_AGENT)
}

/// For `JAVA_TOOL_OPTIONS`, where the guest has the file in `dir`.
pub fn jvm_option(dir: &str) -> String {
    format!("-agentpath:{dir}/reseed.so")
}
