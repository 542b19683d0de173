//! The order of this crate's modules, read from its source with a Rust parser.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};

/// A module's path from the crate's root.
type Module = Vec<String>;
/// The modules that each module names.
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// The paths in one file that start with `crate`, `super` or the name of a child module.
#[derive(Default)]
struct Mentions {
    paths: Vec<Module>,
    children: Vec<String>,
}

impl Mentions {
    fn add_tree(&mut self, mut path: Module, tree: &syn::UseTree) {
        match tree {
            syn::UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                self.add_tree(path, &inner.tree);
            }
            syn::UseTree::Group(group) => {
                group.items.iter().for_each(|tree| self.add_tree(path.clone(), tree));
            }
            syn::UseTree::Name(syn::UseName { ident })
            | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
                self.paths.push([path, vec![ident.to_string()]].concat());
            }
            syn::UseTree::Glob(_) => self.paths.push(path),
        }
    }
}

impl Visit<'_> for Mentions {
    fn visit_item_mod(&mut self, module: &syn::ItemMod) {
        if module.ident != "tests" {
            assert!(module.content.is_none(), "every module has a file of its own");
            self.children.push(module.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_tree(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

/// Parses `module` and all that are below it, except tests.
fn parse(module: Module, found: &mut BTreeMap<Module, Mentions>) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module.join("/"));
    let files = [path.with_extension("rs"), path.join("mod.rs"), path.join("lib.rs")];
    let source = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
    let mut mentions = Mentions::default();
    mentions.visit_file(&syn::parse_file(&source).unwrap());
    for child in &mentions.children {
        parse([&module[..], std::slice::from_ref(child)].concat(), found);
    }
    found.insert(module, mentions);
}

/// The layers in the order of `lib.rs`, and what each module names.
fn imports() -> (Vec<String>, Graph) {
    let mut files = BTreeMap::new();
    parse(Vec::new(), &mut files);
    let resolve = |from: &Module, path: &Module| {
        let ups = path.iter().take_while(|segment| *segment == "super").count();
        let mut whole = match path[0].as_str() {
            "crate" => path[1..].to_vec(),
            "super" => [&from[..from.len() - ups], &path[ups..]].concat(),
            _ if path.len() > 1 && files[from].children.contains(&path[0]) => {
                [&from[..], path].concat()
            }
            _ => return None,
        };
        while !files.contains_key(&whole) {
            whole.pop();
        }
        Some(whole).filter(|module| module != from)
    };
    let named = |(from, mentions): (&Module, &Mentions)| {
        (from.clone(), mentions.paths.iter().filter_map(|path| resolve(from, path)).collect())
    };
    (files[&Vec::new()].children.clone(), files.iter().map(named).collect())
}

/// The modules that are in a circle, or that name one that is.
fn in_circles(mut graph: Graph) -> Vec<Module> {
    loop {
        let left: BTreeSet<Module> = graph.keys().cloned().collect();
        graph.retain(|_, named| !named.is_disjoint(&left));
        if graph.len() == left.len() {
            return left.into_iter().collect();
        }
    }
}

fn module(path: &str) -> Module {
    path.split("::").map(str::to_owned).collect()
}

#[test]
fn each_layer_uses_only_those_before_it() {
    let (layers, graph) = imports();
    let order = "text params crypto coding numbers messages agreement secagg roster hooks";
    assert_eq!(layers.join(" "), order);
    assert!(graph[&module("secagg::mask")].contains(&module("agreement::settle")));
    let rank = |module: &Module| layers.iter().position(|layer| Some(layer) == module.first());
    for (from, named) in graph.iter().filter(|(from, _)| !from.is_empty()) {
        for to in named {
            assert!(rank(to).is_some() && rank(to) <= rank(from), "{from:?} uses {to:?}");
        }
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let (_, mut graph) = imports();
    assert_eq!(in_circles(graph.clone()), Vec::<Module>::new());
    graph.get_mut(&module("secagg::ledger")).unwrap().insert(module("secagg::confirm"));
    assert!(in_circles(graph).contains(&module("secagg::journal")));
}
