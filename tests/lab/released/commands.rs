//! The commands and flags of a build, read from its help.

use super::{Build, Interface};
use crate::lab::Host;

pub fn describe(build: &Build) -> Interface {
    let (host, mut interface) = (Host::new("any"), Interface::default());
    let help = |command: &str| host.run(&format!("{} {command} -h", build.program));
    let overview = help("");
    let commands = Vec::from_iter(section(&overview, "Commands:").map(first_word).filter(|name| *name != "help"));
    describe_command(&mut interface, "fibula", &overview);
    commands.iter().for_each(|name| describe_command(&mut interface, &format!("fibula {name}"), &help(name)));
    interface
}

fn describe_command(interface: &mut Interface, command: &str, help: &str) {
    interface.add(command, "is", ["a command"]);
    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).unwrap();
    interface.add(command, "required", usage.split(' ').filter(|word| word.starts_with("--")));
    for (line, position) in section(help, "Arguments:").zip(1..) {
        let argument = format!("argument {position}");
        interface.add(command, "required", line.starts_with('<').then_some(&argument));
        describe_value(interface, &format!("{command} {argument}"), first_word(line), line);
    }
    for line in help.lines().map(str::trim).filter(|line| line.starts_with('-')) {
        // Like `-f, --filename <PATH>...`, and then its text.
        let (syntax, text) = line.split_once("  ").unwrap_or((line, ""));
        let (short, long) = syntax.split_at(syntax.find("--").unwrap());
        let flag = format!("{command} {}", first_word(long));
        interface.add(&flag, "short", short.strip_suffix(", "));
        describe_value(interface, &flag, long, text);
    }
}

fn describe_value(interface: &mut Interface, subject: &str, syntax: &str, text: &str) {
    let note = |label: &str| Some(text.split_once(&format!("[{label}: "))?.1.split_once(']')?.0);
    let takes = match syntax {
        _ if syntax.ends_with("...") => "several values",
        _ if syntax.ends_with(['>', ']']) => "a value",
        _ => "no value",
    };
    interface.add(subject, "takes", [takes]);
    interface.add(subject, "accepts", note("possible values").into_iter().flat_map(|values| values.split(", ")));
    interface.add(subject, "env", note("env").and_then(|setting| setting.split('=').next()));
    // One of several words is a description, which may be reworded.
    interface.add(subject, "default", note("default").filter(|default| !default.contains(' ')));
}

fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    help.lines().skip_while(move |line| *line != heading).skip(1).take_while(|line| !line.is_empty()).map(str::trim)
}

fn first_word(line: &str) -> &str {
    line.split(' ').next().unwrap()
}
