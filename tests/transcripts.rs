//! What the commands print, word for word. `INSTA_UPDATE=always cargo test --test transcripts`
//! rewrites the snapshots in `tests/snapshots`.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use insta::assert_snapshot;
use tempfile::TempDir;

/// A folder with a federation of up to four servers, and some input files.
struct Shell {
    folder: TempDir,
    servers: Vec<Child>,
    /// Text that differs from run to run, with what stands for it.
    varying: Vec<(String, &'static str)>,
    transcript: String,
}

impl Shell {
    fn new() -> Self {
        Self::of("init . --servers 4 --colluding-servers 1 --clients 3")
    }

    fn of(init: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let inputs =
            [("a", "[1, 2.5]"), ("b", "[3, 4]"), ("long", "[1, 2, 3]"), ("huge", "[1, 1e9]")];
        for (name, text) in inputs {
            fs::write(folder.path().join(format!("{name}.json")), text).unwrap();
        }
        let mut shell =
            Self { folder, servers: vec![], varying: vec![], transcript: String::new() };
        shell.run(&[init]);

        let file = shell.folder.path().join("federation.toml");
        let mut text = fs::read_to_string(&file).unwrap();
        let id = text.split('"').nth(1).unwrap().to_owned();
        shell.transcript = shell.transcript.replace(&id, "[id]");
        text = text.replace(&id, "example");
        let ports = [(); 4].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        for (usual, port) in (7101..).zip(ports) {
            let address = port.local_addr().unwrap().to_string();
            text = text.replace(&format!("127.0.0.1:{usual}"), &address);
            shell.varying.push((address, "[address]"));
        }
        fs::write(file, text).unwrap();
        let checked = shell.start("check").wait_with_output().unwrap().stdout;
        let fingerprint =
            String::from_utf8(checked).unwrap().split([' ', ')']).nth(3).map(Into::into);
        shell.varying.push((fingerprint.unwrap(), "[fingerprint]"));
        shell
    }

    fn serving() -> Self {
        let mut shell = Self::new();
        shell.serve(4);
        shell.transcript.clear();
        shell
    }

    fn serve(&mut self, count: usize) {
        let serve = |n| self.start(&format!("serve --name server-{n}"));
        self.servers = (1..=count).map(serve).collect();
        let is_ready = |_| self.start("check").wait().unwrap().success();
        assert!((0..2000).any(is_ready));
    }

    fn start(&self, line: &str) -> Child {
        let mut command = Command::new(env!("CARGO_BIN_EXE_veilsum"));
        command.args(line.split(' ')).current_dir(&self.folder).env_clear();
        command.env("VEILSUM_FEDERATION", "federation.toml").env("VEILSUM_LOG", "off");
        command.env("VEILSUM_STATE_DIR", "state");
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// Runs the command lines at the same time.
    fn run(&mut self, lines: &[&str]) {
        let children: Vec<_> = lines.iter().map(|line| self.start(line)).collect();
        for (line, child) in lines.iter().zip(children) {
            let output = child.wait_with_output().unwrap();
            let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            let printed =
                self.varying.iter().fold(printed, |text, (from, to)| text.replace(from, to));
            self.transcript += &format!("$ veilsum {line}\n{printed}[{}]\n\n", output.status);
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        for server in &mut self.servers {
            let _ = (server.kill(), server.wait());
        }
    }
}

#[test]
fn setting_up() {
    let mut shell = Shell::new();
    shell.run(&[
        "--help",
        "init .",
        "plan --servers 6 --clients 10",
        "plan --servers 4 --stragglers 2 --colluding-servers 2",
        "serve --name server-9",
        "check",
    ]);
    assert_snapshot!(shell.transcript);
}

#[test]
fn refusals_before_anything_is_sent() {
    let mut shell = Shell::new();
    shell.transcript.clear();
    for rest in [
        "missing.json",
        "model.pt",
        "huge.json",
        "a.json --weight 2",
        "a.json --field m31",
        "a.json --min-clients 1",
        "a.json --cohort client-2,client-3",
        "a.json --cohort client-1,nobody",
    ] {
        shell.run(&[&format!("sum --key keys/client-1.key --round r {rest}")]);
    }
    assert_snapshot!(shell.transcript);
}

#[test]
fn rounds() {
    let mut shell = Shell::serving();
    shell.run(&["check --key keys/client-1.key"]);
    shell.run(&[
        "sum --key keys/client-1.key --round r --cohort client-1,client-2 a.json",
        "sum --key keys/client-2.key --round r --cohort client-1,client-2 b.json --json",
    ]);
    shell.run(&["status --key keys/client-1.key --round r"]);
    shell.run(&[
        "mean --key keys/client-1.key --round m --min-clients 2 --grace 1 --weight 1 a.json",
        "mean --key keys/client-2.key --round m --min-clients 2 --grace 1 --weight 3 b.json",
    ]);
    shell.run(&["fetch --key keys/client-3.key --round m --out mean.npy"]);
    assert_snapshot!(shell.transcript);
}

#[test]
fn format_2() {
    let mut shell = Shell::of("init . --servers 1 --clients 4 --colluding-clients 1");
    shell.serve(1);
    for line in [
        "check",
        "plan --servers 1 --clients 10 --min-clients 5",
        "plan --servers 6 --colluding-servers 1 --format 2 --min-clients 8",
        "init other --format 1 --colluding-servers all",
        "init other --servers 2 --stragglers 1",
        "init other --colluding-clients 3",
        "sum --key keys/client-1.key --round r --min-clients 2 a.json",
        "sum --key keys/client-1.key --round r --cohort client-1,client-2 a.json",
    ] {
        shell.run(&[line]);
    }
    let sum =
        |n| format!("sum --key keys/client-{n}.key --round r --min-clients 3 --grace 1 a.json");
    shell.run(&[&sum(1), &sum(2), &sum(3)]);
    shell.run(&["status --key keys/client-4.key --round r"]);
    // The round's id depends on its spec, and so on the keys.
    let (before, id_and_after) = shell.transcript.split_once("\"r\" (").unwrap();
    assert_snapshot!(format!("{before}\"r\" ([id]{}", &id_and_after[36..]));
}

#[test]
fn privacy() {
    let mut shell = Shell::of("init . --servers 1 --clients 3");
    shell.transcript.clear();
    for line in [
        "privacy --noise 5 --rounds 100",
        "privacy --epsilon 8 --rounds 10 --delta 1e-6",
        "privacy --noise 1 --delta 2",
        "sum --key keys/client-1.key --round r --dp-noise 1 a.json",
        "sum --key keys/client-1.key --round r --dp-clip 1 --dp-noise 1 --min-clients 2 a.json",
    ] {
        shell.run(&[line]);
    }
    shell.serve(1);
    let sum = |n| {
        format!(
            "sum --key keys/client-{n}.key --round r --dp-clip 3 --dp-noise 2 b.json --out {n}.npy"
        )
    };
    shell.run(&[&sum(1), &sum(2), &sum(3)]);
    // Its last digits follow the noisy values.
    let lines = shell.transcript.lines().filter(|line| !line.starts_with("max error"));
    shell.transcript = lines.map(|line| format!("{line}\n")).collect();
    assert_snapshot!(shell.transcript);
}

#[test]
fn checks_of_members() {
    let mut shell = Shell::of("init . --servers 1 --clients 3");
    shell.serve(1);
    shell.transcript.clear();
    for (name, text) in [
        ("start.json", r#"{"w": [1, 1]}"#),
        ("site.json", r#"{"w": [4, 5], "classes_": [0, 2], "names": ["age", "bmi"]}"#),
        ("other.json", r#"{"w": [4, 5], "classes_": [0, 2], "names": ["bmi", "age"]}"#),
    ] {
        fs::write(shell.folder.path().join(name), text).unwrap();
    }
    let call = |command, client, rest| {
        format!("{command} --key keys/client-{client}.key --round r {rest}")
    };
    shell.run(&[
        "demo site.json other.json",
        "demo site.json other.json --same names",
        &call("sum", 1, "site.json --since start.json"),
        &call("fetch", 1, "--same names"),
        &call("decline", 3, "--reason holiday"),
    ]);
    shell.run(&[&call("mean", 1, "site.json --same names --max-norm 1")]);
    let rest = "site.json --same names --same classes_ --since start.json --weight 1 \
                --cohort client-1,client-2";
    let mean = |client| call("mean", client, rest).replace("round r", "round m");
    shell.run(&[&mean(1), &mean(2)]);
    // Dequantising moves their last digits.
    let is_steady = |line: &&str| !line.starts_with("max error") && !line.starts_with("  \"w\"");
    let lines = shell.transcript.lines().filter(is_steady);
    shell.transcript = lines.map(|line| format!("{line}\n")).collect();
    assert_snapshot!(shell.transcript);
}

#[test]
fn rounds_that_fail() {
    let mut shell = Shell::serving();
    shell.run(&["sum --key keys/client-1.key --round r --timeout 4 a.json"]);
    shell.run(&[
        "sum --key keys/client-1.key --round r --state-dir lost a.json",
        "sum --key keys/client-2.key --round r long.json",
        "fetch --key keys/client-1.key --round other",
    ]);
    // These errors name whichever servers answered first.
    let anonymous = (1..=4).fold(shell.transcript.clone(), |text, n| {
        text.replace(&format!("server-{n}, "), "").replace(&format!("server-{n}"), "[servers]")
    });
    assert_snapshot!(anonymous);
}
