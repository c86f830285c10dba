//! Where Quickthaw keeps its state.

use std::env;
use std::path::PathBuf;

use crate::Problem;

/// `QUICKTHAW_HOME`, or a folder in the XDG data folder. It may not exist yet.
pub fn locate_home() -> Result<PathBuf, Problem> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let data = || {
        let configured = variable("XDG_DATA_HOME").filter(|path| path.is_absolute());
        configured.or_else(|| Some(env::home_dir()?.join(".local/share")))
    };
    let home = variable("QUICKTHAW_HOME").or_else(|| Some(data()?.join("quickthaw")));
    let lack = || Problem::new("there is no home folder").advise("set QUICKTHAW_HOME");
    std::path::absolute(home.ok_or_else(lack)?).map_err(Problem::new)
}
