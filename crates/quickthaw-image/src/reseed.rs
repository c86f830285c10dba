//! The files that give each clone of a Python or Node.js process random numbers of its own.

use std::io;
use std::path::Path;

use crate::archive::Tree;

const PYTHON: &[u8] = include_bytes!("../runtime/python/quickthaw_reseed.py");
const NODE: &[u8] = include_bytes!("../runtime/node/reseed.cjs");
const NODE_ADDON: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reseed.node"));

pub fn add_for_python(tree: &mut Tree, dir: &Path) -> io::Result<()> {
    tree.write(&dir.join("quickthaw_reseed.py"), PYTHON)
}

pub fn add_for_node(tree: &mut Tree, dir: &Path) -> io::Result<()> {
    tree.write(&dir.join("reseed.cjs"), NODE)?;
    tree.write(&dir.join("reseed.node"), NODE_ADDON)
}

/// For `NODE_OPTIONS`, where the guest has the files in `dir`.
pub fn node_option(dir: &str) -> String {
    format!("--require {dir}/reseed.cjs")
}
