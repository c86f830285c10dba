//! Lambda's runtimes, by Lambda's names.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runtime {
    /// With its minor version.
    Python(u32),
    /// With its major version.
    Node(u32),
    /// The function brings a `bootstrap`.
    Provided,
}

impl Runtime {
    pub const PYTHON_MINORS: [u32; 6] = [10, 11, 12, 13, 14, 15];
    const NODE_MAJORS: [u32; 3] = [20, 22, 24];

    /// The one in Debian, which every guest has.
    pub const DEFAULT_PYTHON: Self = Self::Python(13);
    /// The last that takes handlers with a callback.
    pub const DEFAULT_NODE: Self = Self::Node(22);

    pub fn all() -> impl Iterator<Item = Self> {
        let pythons = Self::PYTHON_MINORS.into_iter().map(Self::Python);
        pythons.chain(Self::NODE_MAJORS.map(Self::Node)).chain([Self::Provided])
    }

    pub fn named(name: &str) -> Option<Self> {
        let is_provided = ["provided", "provided.al2"].contains(&name);
        Self::all()
            .find(|runtime| runtime.to_string() == name)
            .or(is_provided.then_some(Self::Provided))
    }

    pub fn names() -> String {
        Self::all().map(|runtime| runtime.to_string()).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Python(minor) => write!(f, "python3.{minor}"),
            Self::Node(major) => write!(f, "nodejs{major}.x"),
            Self::Provided => f.write_str("provided.al2023"),
        }
    }
}
