//! Keeps the source in the shape that ARCHITECTURE.md describes. Code that exists only for tests is
//! not checked.

#![cfg(test)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, UseTree};

/// From the bottom up. A module imports only from those before it.
const LAYERS: [&str; 25] = [
    "sync",
    "rules",
    "time",
    "queue",
    "buffer",
    "membership",
    "protocol",
    "ring",
    "handoff",
    "replication",
    "stats",
    "engine",
    "clock",
    "yaml",
    "security",
    "net",
    "discovery",
    "pools",
    "client",
    "keeper",
    "admin",
    "webhook",
    "app",
    "fuzz",
    "bench",
];
/// Up to this layer, no module may name anything in [`IMPURE`].
const LAST_PURE_LAYER: &str = "engine";
/// Sockets, runtimes, clocks, files and the command line.
const IMPURE: [&str; 19] = [
    "tokio",
    "futures::executor",
    "mio",
    "socket2",
    "rustix",
    "hyper",
    "kube",
    "clap",
    "std::thread",
    "std::fs",
    "std::os",
    "Instant",
    "SystemTime",
    "UNIX_EPOCH",
    "TcpStream",
    "TcpListener",
    "UdpSocket",
    "ToSocketAddrs",
    "clock::now",
];

type ModulePath = Vec<String>;

/// The paths that one file names, and the files that it declares as modules.
#[derive(Default)]
struct Source {
    paths: BTreeSet<ModulePath>,
    children: Vec<String>,
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let is_cfg_test = |attribute: &Attribute| {
        attribute
            .parse_args::<syn::Ident>()
            .is_ok_and(|option| option == "test")
    };
    attributes
        .iter()
        .any(|attribute| attribute.path().is_ident("cfg") && is_cfg_test(attribute))
}

impl Source {
    fn parse(text: &str) -> Self {
        let mut source = Self::default();
        source.visit_file(&syn::parse_file(text).expect("the source parses"));
        source
    }

    fn add_imports(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [prefix, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add_imports(&with(&path.ident), &path.tree),
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_imports(prefix, tree);
                }
            }
            UseTree::Name(name) => {
                self.paths.insert(with(&name.ident));
            }
            UseTree::Rename(rename) => {
                self.paths.insert(with(&rename.ident));
            }
            UseTree::Glob(_) => {
                self.paths.insert(prefix.into());
            }
        }
    }

    fn impure_paths(&self) -> Vec<String> {
        let paths = self.paths.iter().map(|path| path.join("::"));
        paths
            .filter(|path| {
                IMPURE
                    .iter()
                    .any(|name| format!("::{path}::").contains(&format!("::{name}::")))
            })
            .collect()
    }
}

impl Visit<'_> for Source {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Mod(ItemMod { attrs, .. }) if is_for_tests(attrs) => {}
            Item::Mod(ItemMod {
                ident,
                content: None,
                ..
            }) => self.children.push(ident.to_string()),
            Item::Use(import) => self.add_imports(&[], &import.tree),
            _ => visit::visit_item(self, item),
        }
    }

    /// `pub(super)` is no import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.paths.insert(
                path.segments
                    .iter()
                    .map(|segment| segment.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }
}

/// Every file of the library, by its module path.
struct Library(BTreeMap<ModulePath, Source>);

impl Library {
    fn load(read: impl Fn(&str) -> String) -> Self {
        let mut files = BTreeMap::new();
        let mut unread = vec![ModulePath::new()];
        while let Some(module) = unread.pop() {
            let name = if module.is_empty() {
                "lib".into()
            } else {
                module.join("/")
            };
            let source = Source::parse(&read(&name));
            for child in &source.children {
                let mut path = module.clone();
                path.push(child.clone());
                unread.push(path);
            }
            files.insert(module, source);
        }
        Self(files)
    }

    fn checkout() -> Self {
        let read = |name: &str| {
            fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("src/{name}.rs")))
        };
        Self::load(|name| read(name).expect("each module has its file"))
    }

    /// The other files that `module` names something in.
    fn imports(&self, module: &ModulePath) -> BTreeSet<ModulePath> {
        let source = &self.0[module];
        let is_own = |first: &String| {
            ["crate", "self", "super"].contains(&&**first) || source.children.contains(first)
        };
        let resolve = |path: &ModulePath| {
            let mut file = module.clone();
            for segment in path {
                match segment.as_str() {
                    "crate" => file.clear(),
                    "super" => {
                        file.pop();
                    }
                    "self" => {}
                    _ if self.0[&file].children.contains(segment) => file.push(segment.clone()),
                    _ => break,
                }
            }
            file
        };
        source
            .paths
            .iter()
            .filter(|path| path.first().is_some_and(is_own))
            .map(resolve)
            .filter(|file| file != module)
            .collect()
    }

    /// The files that are part of a circle of imports, or lie between two.
    fn circular(&self) -> Vec<String> {
        let mut left: BTreeMap<_, _> = self
            .0
            .keys()
            .map(|module| (module, self.imports(module)))
            .collect();
        loop {
            let is_inside = |module: &ModulePath| {
                left[module].iter().any(|import| left.contains_key(import))
                    && left.values().any(|imports| imports.contains(module))
            };
            let Some(outside) = left.keys().copied().find(|module| !is_inside(module)) else {
                break;
            };
            left.remove(outside);
        }
        left.into_keys().map(|module| module.join("::")).collect()
    }
}

fn layer(name: &str) -> usize {
    LAYERS
        .iter()
        .position(|&layer| layer == name)
        .expect("each top-level module is in LAYERS")
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(Library::checkout().circular(), [""; 0]);
}

#[test]
fn dependencies_point_down() {
    let library = Library::checkout();
    for module in library.0.keys().filter(|module| !module.is_empty()) {
        for import in library.imports(module) {
            assert!(
                import
                    .first()
                    .is_some_and(|top| layer(top) <= layer(&module[0])),
                "{module:?} imports {import:?}"
            );
        }
    }
}

#[test]
fn the_engine_and_all_below_it_name_no_socket_runtime_clock_or_clap() {
    let files = Library::checkout().0;
    let pure: Vec<_> = files
        .iter()
        .filter(|(module, _)| {
            module
                .first()
                .is_some_and(|top| layer(top) <= layer(LAST_PURE_LAYER))
        })
        .collect();
    assert!(pure.len() > 50, "only {} files were found", pure.len());
    for (module, source) in pure {
        assert_eq!(source.impure_paths(), [""; 0], "in {module:?}");
    }
}

#[test]
fn the_checks_find_what_they_look_for() {
    let library = Library::load(|name| {
        let text = match name {
            "lib" => "mod a; mod c; #[cfg(test)] mod missing;",
            "a" => "mod b; pub use self::b::B; pub struct A;",
            "a/b" => {
                "use super::A; use std::{time::{Duration, Instant}}; \
                 pub fn f() { tokio::spawn(A) }"
            }
            _ => "use crate::a::B;",
        };
        text.into()
    });
    assert_eq!(library.circular(), ["a", "a::b"]);
    assert_eq!(
        library.0[&vec!["a".into(), "b".into()]].impure_paths(),
        ["std::time::Instant", "tokio::spawn"]
    );
}
