//! Profiles follow the user: through wrappers, to other folders, and to other jobs.

use serde_json::Value;

use crate::sandbox::{MIB, Sandbox, eventually};

/// The `script` and `launches` of each stored profile.
fn stored(sandbox: &Sandbox) -> Vec<(String, u64)> {
    let listed: Vec<Value> =
        serde_json::from_str(&sandbox.run(r#""$Q" program list --json"#)).unwrap();
    let row = |row: &Value| {
        (row["script"].as_str().unwrap_or("").to_owned(), row["launches"].as_u64().unwrap())
    };
    let mut rows: Vec<_> = listed.iter().map(row).collect();
    rows.sort();
    rows
}

/// Each time, it waits for any recording to be saved.
fn launch_all(sandbox: &Sandbox, scripts: &[&str]) {
    for script in scripts {
        sandbox.run(&format!(r#"{script} >/dev/null; "$Q" program list"#));
    }
}

#[test]
fn wrapped_programs_get_their_own_profiles() {
    let sandbox = Sandbox::new();
    let launches = ["env A=1 id", "nice timeout 9 id", "sh -c 'id -u'", "env A=1 pwd"];
    for launch in launches {
        launch_all(&sandbox, &[&format!(r#"$AS "$RUN" {launch}"#)]);
    }
    let listed = sandbox.run(r#""$Q" program list | awk 'NR > 1 { print $2, $NF }'"#);
    assert_eq!(listed, "learned /usr/bin/id\nlearning /usr/bin/pwd\n");
}

#[test]
fn subcommands_get_their_own_profiles_within_a_bound() {
    let sandbox = Sandbox::new();
    for letter in 'a'..='r' {
        launch_all(&sandbox, &[&format!(r#"$AS "$RUN" true verb-{letter}"#)]);
    }
    launch_all(&sandbox, &[r#"$AS "$RUN" true verb-a"#]);
    let rows = stored(&sandbox);
    assert_eq!(rows[..3], [(String::new(), 2), ("verb-a".into(), 2), ("verb-b".into(), 1)]);
    assert_eq!(rows.len(), 17);
}

#[test]
fn a_project_is_loaded_and_learned_on_wherever_it_moves() {
    let sandbox = Sandbox::new();
    sandbox.write("job0/data", MIB);
    sandbox.run(r#"echo 'exec cat "$@"' >job0/main.sh"#);
    for job in 1..=3 {
        let moved = format!("mv job{} job{job}; cd job{job}", job - 1);
        launch_all(&sandbox, &[&format!(r#"{moved}; $AS "$RUN" sh main.sh data"#)]);
    }
    assert_eq!(stored(&sandbox), [(sandbox.path("job3/main.sh").display().to_string(), 3)]);
    sandbox.run("cp -r job3 copy");
    sandbox.evict("copy/data");
    let idle = r#"cd copy; "$RUN" sh main.sh"#;
    sandbox.idle_until(idle, || sandbox.cached_pages("copy/data").pages() == 256);
}

#[test]
fn another_project_with_the_same_script_name_leaves_the_first_alone() {
    let sandbox = Sandbox::new();
    sandbox.run("mkdir one two; echo true >one/main.sh; echo false or true >two/main.sh");
    launch_all(&sandbox, &[r#"cd one; $AS "$RUN" sh main.sh"#; 3]);
    sandbox.run(r#"cd two; $AS "$RUN" sh main.sh || true"#);
    eventually(|| stored(&sandbox).len() == 2);
    let states = sandbox.run(r#""$Q" program list | awk 'NR > 1 { print $2 }' | sort"#);
    assert_eq!(states, "learned\noutdated\n");
}

#[test]
fn files_move_with_the_home_folder_and_with_the_profile() {
    let sandbox = Sandbox::new();
    ["ann/settings", "app/data"].iter().for_each(|name| sandbox.write(name, 4096));
    let learn = r#"top=$PWD; cd /; HOME=$top/ann $AS "$RUN" --profile "$top/app/p" \
        cksum "$top/ann/settings" "$top/app/data""#;
    launch_all(&sandbox, &[learn; 3]);
    sandbox.run("mv ann bob; mv app shipped");
    let moved = ["bob/settings", "shipped/data"];
    moved.iter().for_each(|name| sandbox.evict(name));
    let idle = r#"top=$PWD; cd /; HOME=$top/bob "$RUN" --profile "$top/shipped/p" cat"#;
    sandbox.idle_until(idle, || moved.iter().all(|name| !sandbox.cached_pages(name).is_empty()));
}

#[test]
fn a_changed_job_is_learned_again_but_not_at_once_a_second_time() {
    let sandbox = Sandbox::new();
    sandbox.write("old", 4096);
    sandbox.write("new", 64 * MIB);
    let job = |file| format!("-- sh -c 'sleep 0.1; cksum {file}; sleep 0.1'");
    sandbox.learn(&job("old"));
    let stray = |file| {
        sandbox.evict("new");
        // strace ends only when the helper has.
        sandbox.run(&format!(r#"strace -fo /dev/null -e none "$RUN" --profile p {}"#, job(file)));
        sandbox.learned().outdated
    };
    assert!(!stray("old"));
    eventually(|| stray("new"));
    sandbox.learn(&job("old"));
    assert!(!stray("new"));
}
