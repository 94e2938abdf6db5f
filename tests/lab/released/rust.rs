//! The library's public items, read from rustdoc's pages. Its JSON needs a nightly toolchain.

use std::path::Path;
use std::process::Command;

use super::Interface;
use crate::lab::{FIBULA, repository, run};

/// No program can name these on a stable toolchain, and they come and go with its version.
const UNSTABLE_TRAITS: [&str; 4] = ["Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"];

/// Runs rustdoc on this checkout, and returns the folder of its pages.
pub fn document_current_build() -> String {
    let target = Path::new(FIBULA).ancestors().nth(2).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["doc", "--locked", "--no-deps", "--lib", "--target-dir"]).arg(target).current_dir(repository("."));
    // Cargo sets these for a test, and a build script that watches them would run again.
    let is_for_tests = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    std::env::vars().map(|(name, _)| name).filter(is_for_tests).for_each(|name| _ = cargo.env_remove(name));
    run(&mut cargo, "").exits(0);
    format!("{}/doc/fibula", target.display())
}

pub fn describe(pages: &str) -> Interface {
    let read = |page: &str| std::fs::read_to_string(format!("{pages}/{page}")).unwrap();
    let (index, mut interface) = (read("all.html"), Interface::default());
    for list in between(&index, r#"<ul class="all-items">"#, "</ul>") {
        for (page, path) in between(list, r#"<a href=""#, "</a>").map(|link| link.split_once(r#"">"#).unwrap()) {
            describe_item(&mut interface, &plain(path), &read(page));
        }
    }
    interface
}

fn describe_item(interface: &mut Interface, path: &str, page: &str) {
    // What follows holds for every type, and changes with the dependencies.
    let page = page.split(r#"<h2 id="blanket-implementations""#).next().unwrap();
    let declaration = plain(between(page, r#"<pre class="rust item-decl">"#, "</pre>").next().unwrap());
    let is_exhaustive = !["#[non_exhaustive]", "/* private fields */"].iter().any(|mark| declaration.contains(mark));
    let name = path.rsplit("::").next().unwrap();

    if declaration.contains("pub struct ") {
        interface.add(path, "is", ["a struct"]);
        for field in between(page, r#"<span id="structfield."#, "</code>").map(plain_after_anchor) {
            let (field, its_type) = field.split_once(": ").unwrap();
            interface.add(&format!("{path}::{field}"), "type", [its_type]);
            interface.add(path, "all fields", is_exhaustive.then_some(field));
        }
    } else if declaration.contains("pub enum ") {
        interface.add(path, "is", ["an enum"]);
        interface.add(path, "variants", between(page, r#"<section id="variant."#, "</h3>").map(plain_after_anchor));
    } else {
        interface.add(path, "is", [&declaration]);
    }
    interface.add(path, "exhaustive", is_exhaustive.then_some(true));

    // Only the type's own methods and constants say `pub`. A trait's are covered by its impl.
    for member in between(page, r#"<h4 class="code-header">"#, "</h4>").map(plain) {
        interface.add(path, "includes", member.starts_with("pub ").then_some(&member));
    }
    for header in between(page, r#"<h3 class="code-header">impl"#, "</h3>").map(plain) {
        let implemented = header.strip_suffix(&format!(" for {name}")).unwrap_or(&header);
        let is_stable_trait = header.contains(" for ") && !UNSTABLE_TRAITS.contains(&implemented);
        // `!Send` and the like take nothing from a program when they go.
        interface.add(path, "includes", (is_stable_trait && !header.starts_with('!')).then_some(implemented));
    }
}

fn between<'a>(html: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    html.split(start).skip(1).map(move |rest| rest.split_once(end).unwrap().0)
}

fn plain_after_anchor(html: &str) -> String {
    plain(html.split_once('§').unwrap().1)
}

/// The text with no tags, on one line.
fn plain(html: &str) -> String {
    let text = String::from_iter(html.split('<').map(|part| part.split_once('>').map_or(part, |(_tag, text)| text)));
    let text = text.replace("&lt;", "<").replace("&gt;", ">").replace("&#39;", "'").replace("&amp;", "&");
    Vec::from_iter(text.split_whitespace()).join(" ")
}
