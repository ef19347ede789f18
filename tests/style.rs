//! Finds dense forms of code that neither rustfmt nor clippy objects to.

#![cfg(test)]

use std::fs;
use std::path::{Path, PathBuf};

use syn::parse::ParseStream;
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{BinOp, Block, Expr, Ident, Pat, Token};

const FOLDERS: [&str; 3] = ["src", "tests", "benches"];
const MAX_COLUMNS: usize = 100;
const ASSERTIONS: [&str; 3] = ["assert", "debug_assert", "prop_assert"];

const JOINED_CONDITIONS: &str = "`&&` in an assertion hides which condition failed";
const TUPLE_OF_VALUES: &str = "a tuple binds several values in one statement";
const ASSIGNMENT_AS_VALUE: &str = "an assignment is used as an expression";

/// Walks the syntax of one file.
#[derive(Default)]
struct Inspector {
    /// The function that the walk is in, or nothing outside of one.
    function: String,
    faults: Vec<String>,
}

fn describe(function: &str, fault: &str) -> String {
    if function.is_empty() {
        fault.into()
    } else {
        format!("fn {function}: {fault}")
    }
}

fn without_parentheses(mut expression: &Expr) -> &Expr {
    while let Expr::Paren(inner) = expression {
        expression = &inner.expr;
    }
    expression
}

fn is_tuple(expression: &Expr) -> bool {
    matches!(without_parentheses(expression), Expr::Tuple(tuple) if tuple.elems.len() > 1)
}

fn is_tuple_pattern(pattern: &Pat) -> bool {
    match pattern {
        Pat::Type(typed) => is_tuple_pattern(&typed.pat),
        other => matches!(other, Pat::Tuple(_)),
    }
}

fn is_assignment(expression: &Expr) -> bool {
    match without_parentheses(expression) {
        Expr::Assign(_) => true,
        Expr::Binary(binary) => matches!(
            binary.op,
            BinOp::AddAssign(_)
                | BinOp::SubAssign(_)
                | BinOp::MulAssign(_)
                | BinOp::DivAssign(_)
                | BinOp::RemAssign(_)
                | BinOp::BitXorAssign(_)
                | BinOp::BitAndAssign(_)
                | BinOp::BitOrAssign(_)
                | BinOp::ShlAssign(_)
                | BinOp::ShrAssign(_)
        ),
        _ => false,
    }
}

fn is_conjunction(expression: &Expr) -> bool {
    match without_parentheses(expression) {
        Expr::Binary(binary) => matches!(binary.op, BinOp::And(_)),
        _ => false,
    }
}

impl Inspector {
    fn report(&mut self, fault: &str) {
        self.faults.push(describe(&self.function, fault));
    }

    fn in_function(&mut self, name: &Ident, walk: impl FnOnce(&mut Self)) {
        let outer = std::mem::replace(&mut self.function, name.to_string());
        walk(self);
        self.function = outer;
    }

    /// Visits the blocks of a macro that has a syntax of its own, such as `proptest!` or `select!`.
    fn visit_blocks(&mut self, input: ParseStream) -> syn::Result<()> {
        let outer = self.function.clone();
        while !input.is_empty() {
            if input.peek(Token![fn]) && input.peek2(Ident) {
                input.parse::<Token![fn]>()?;
                self.function = input.parse::<Ident>()?.to_string();
            } else if input.fork().parse::<Block>().is_ok() {
                self.visit_block(&input.parse()?);
            } else {
                input.step(|cursor| Ok(cursor.token_tree().expect("the input is not empty")))?;
            }
        }
        self.function = outer;
        Ok(())
    }
}

impl Visit<'_> for Inspector {
    fn visit_item_fn(&mut self, item: &syn::ItemFn) {
        self.in_function(&item.sig.ident, |this| visit::visit_item_fn(this, item));
    }

    fn visit_impl_item_fn(&mut self, item: &syn::ImplItemFn) {
        self.in_function(&item.sig.ident, |this| {
            visit::visit_impl_item_fn(this, item);
        });
    }

    fn visit_trait_item_fn(&mut self, item: &syn::TraitItemFn) {
        self.in_function(&item.sig.ident, |this| {
            visit::visit_trait_item_fn(this, item);
        });
    }

    fn visit_local(&mut self, local: &syn::Local) {
        // A `let` with an `else` tests its values, as a `match` does.
        if let Some(init) = &local.init
            && init.diverge.is_none()
            && is_tuple_pattern(&local.pat)
            && is_tuple(&init.expr)
        {
            self.report(TUPLE_OF_VALUES);
        }
        visit::visit_local(self, local);
    }

    fn visit_expr(&mut self, expression: &Expr) {
        match expression {
            Expr::Assign(assign) if is_tuple(&assign.left) && is_tuple(&assign.right) => {
                self.report(TUPLE_OF_VALUES);
            }
            Expr::Return(exit) if exit.expr.as_deref().is_some_and(is_assignment) => {
                self.report(ASSIGNMENT_AS_VALUE);
            }
            Expr::Tuple(tuple) if tuple.elems.iter().any(is_assignment) => {
                self.report(ASSIGNMENT_AS_VALUE);
            }
            _ => {}
        }
        visit::visit_expr(self, expression);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let parse_list = Punctuated::<Expr, Token![,]>::parse_terminated;
        let Ok(arguments) = call.parse_body_with(parse_list) else {
            call.parse_body_with(|input: ParseStream| self.visit_blocks(input))
                .expect("any token can be skipped");
            return;
        };
        let name = &call.path.segments.last().expect("a macro has a name").ident;
        let is_assertion = ASSERTIONS.iter().any(|assertion| name == assertion);
        if is_assertion && arguments.first().is_some_and(is_conjunction) {
            self.report(JOINED_CONDITIONS);
        }
        for argument in &arguments {
            self.visit_expr(argument);
        }
    }
}

/// Describes each line that is too long, with the last function that began before its end.
fn long_lines(text: &str) -> Vec<String> {
    let mut faults = Vec::new();
    let mut function = "";
    for (number, line) in (1..).zip(text.lines()) {
        if let Some((_, signature)) = line.split_once("fn ")
            && let Some((name, _)) = signature.split_once(['(', '<'])
        {
            function = name;
        }
        let columns = line.chars().count();
        if columns > MAX_COLUMNS {
            let fault = format!("line {number} has {columns} columns");
            faults.push(describe(function, &fault));
        }
    }
    faults
}

fn faults_in(text: &str) -> Vec<String> {
    let mut inspector = Inspector::default();
    if let Ok(file) = syn::parse_file(text) {
        inspector.visit_file(&file);
    } else {
        // A file that the documentation's examples include has only statements.
        match syn::parse_str(&format!("{{{text}\n}}")) {
            Ok(block) => inspector.visit_block(&block),
            Err(error) => return vec![format!("it does not parse: {error}")],
        }
    }
    inspector.faults.extend(long_lines(text));
    inspector.faults
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).expect("the folder can be read") {
        let path = entry.expect("the folder can be read").path();
        if path.is_dir() && !path.ends_with("target") {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files.sort();
    files
}

#[test]
fn no_code_is_dense() {
    let mut faults = Vec::new();
    for folder in FOLDERS {
        let files = rust_files(Path::new(folder));
        assert!(
            files.len() > 10,
            "only {} files are in {folder}",
            files.len()
        );
        for file in files {
            let text = fs::read_to_string(&file).expect("the file can be read");
            for fault in faults_in(&text) {
                faults.push(format!("{}: {fault}", file.display()));
            }
        }
    }
    assert!(
        faults.is_empty(),
        "{} faults:\n{}",
        faults.len(),
        faults.join("\n")
    );
}

#[test]
fn the_checks_find_what_they_look_for() {
    for (body, fault) in [
        ("assert!(a && b);", JOINED_CONDITIONS),
        ("debug_assert!((a && b), \"why\");", JOINED_CONDITIONS),
        ("proptest::prop_assert!(a && b);", JOINED_CONDITIONS),
        ("let (a, b) = (x, y);", TUPLE_OF_VALUES),
        ("let (a, b): (u8, u8) = (x, y);", TUPLE_OF_VALUES),
        ("(self.a, b) = (x, y);", TUPLE_OF_VALUES),
        ("return self.retries += 1;", ASSIGNMENT_AS_VALUE),
        ("(bytes = rest, key).1", ASSIGNMENT_AS_VALUE),
        ("assert_eq!(g(|| return a = 1), 2);", ASSIGNMENT_AS_VALUE),
    ] {
        for text in [
            format!("fn f() {{ {body} }}"),
            format!("impl T {{ fn f() {{ fn inner() {{}} {body} }} }}"),
            format!("proptest! {{ #[test] fn f(x in 0..9) {{ {body} }} }}"),
        ] {
            assert_eq!(faults_in(&text), [format!("fn f: {fault}")], "{text}");
        }
    }
    let long = format!("fn f() {{\n//{}\n}}", "µ".repeat(99));
    assert_eq!(faults_in(&long), ["fn f: line 2 has 101 columns"]);
}

#[test]
fn the_checks_let_ordinary_code_pass() {
    for body in [
        "assert!(a || b && c);",
        "assert!(all(|x| x.a && x.b));",
        "let (a, b) = pair();",
        "let pair = (x, y);",
        "let (Some(a), Some(b)) = (x, y) else { return };",
        "info!(count = 1, \"a message\");",
        &format!("\n//{}\n", "µ".repeat(98)),
    ] {
        assert_eq!(faults_in(&format!("fn f() {{ {body} }}")), [""; 0]);
    }
}
