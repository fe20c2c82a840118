//! The commands of the README and the tutorial, run as they are written.

use std::fs::File;

use crate::bed::{Bed, Running, until};

/// A command of a page, and the lines that the page says it prints.
pub struct Step {
    pub line: String,
    shown: Vec<String>,
}

/// The steps of a page's `sh` and `console` blocks. A `yaml` block that begins with a file's name
/// is a step that writes it.
pub fn steps(page: &str) -> Vec<Step> {
    let step = |line: &str| Step { line: line.into(), shown: Vec::new() };
    let mut steps = Vec::new();
    for (kind, text) in page.split("```").skip(1).step_by(2).filter_map(|it| it.split_once('\n')) {
        match (kind, text.lines().next().and_then(|first| first.strip_prefix("# "))) {
            ("yaml", Some(file)) => steps.push(step(&format!("cat > {file} <<'END'\n{text}END"))),
            ("sh", _) => steps.extend(text.lines().map(step)),
            ("console", _) => text.lines().for_each(|line| match line.strip_prefix("$ ") {
                Some(command) => steps.push(step(command)),
                None => steps.last_mut().unwrap().shown.push(line.into()),
            }),
            _ => {}
        }
    }
    steps
}

impl Step {
    /// Whether the lines that are shown were printed, in order. `...` stands for any text.
    fn is_borne_out_by(&self, output: &str) -> bool {
        let mut printed = output.lines();
        self.shown
            .iter()
            .filter(|shown| *shown != "...")
            .all(|shown| printed.any(|line| fits(shown, line)))
    }

    /// Whether it changes nothing, and so may be repeated until a busy machine has caught up.
    fn only_looks(&self) -> bool {
        [" ping", " why ", " ports ", " hosts ", " events ", " registers "]
            .iter()
            .any(|word| self.line.contains(word))
    }
}

fn fits(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else { return pattern == line };
    let (Some(line), rest) = (line.strip_prefix(start.trim_end()), rest.trim_start()) else {
        return false;
    };
    (0..=line.len()).any(|at| line.get(at..).is_some_and(|end| fits(rest, end)))
}

fn follow(page: &str) -> usize {
    let bed = Bed::empty();
    // Cargo has built `secap` and is running this test, and `docker_compose` has Docker's lines.
    let mut steps = steps(page);
    steps.retain(|step| !step.line.starts_with("cargo ") && !step.line.starts_with("docker "));
    for step in &steps {
        let script = format!("exec 2>&1; {}", step.line);
        if step.line.starts_with("secap run") {
            // On a network of its own, where the page's address is nobody's switch.
            let mut run = bed.program("unshare");
            run.args(["-n", "sh", "-c", &format!("ip link set lo up; exec {} 2>&1", step.line)]);
            let _running =
                Running(run.stdout(File::create(bed.path("run.log")).unwrap()).spawn().unwrap());
            until(&step.line, || step.is_borne_out_by(&bed.read("run.log")));
            continue;
        }
        until(&step.line, || {
            let output = bed.program("sh").args(["-c", &script]).output().unwrap();
            let text = String::from_utf8(output.stdout).unwrap();
            println!("$ {}\n{text}", step.line);
            let should_fail = step.shown.iter().any(|line| line.contains("100% packet loss"));
            let is_right = output.status.success() != should_fail && step.is_borne_out_by(&text);
            assert!(is_right || step.only_looks(), "the page shows:\n{}", step.shown.join("\n"));
            is_right
        });
    }
    steps.len()
}

#[test]
fn a_shown_line_must_be_printed() {
    assert!(fits("a ... c...", "a  b  c") && !fits("a ... c", "a b cd") && !fits("a", "ab"));
}

#[test]
#[ignore = "needs root and ping"]
fn the_readme_is_true() {
    assert!(follow(include_str!("../../README.md")) >= 8);
}

#[test]
#[ignore = "needs root and ping"]
fn the_tutorial_is_true() {
    assert!(follow(include_str!("../../docs/tutorial.md")) >= 30);
}
