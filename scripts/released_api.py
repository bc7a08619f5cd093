"""Writes a Rust module that uses every public item of a release, by its path and with its type.

    python3 scripts/released_api.py CHECKOUT_OF_THE_RELEASE integration/tests/released/NAME

The module compiles for as long as a program written against that release does. It is made from
rustdoc's JSON. cargo-semver-checks reads the same, but counts an item that is hidden from the docs
as removed.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# Traits that the compiler implements, and that callers cannot name or do not rely on.
IGNORED_TRAITS = {"Freeze", "RefUnwindSafe", "StructuralPartialEq", "UnsafeUnpin", "UnwindSafe"}
# Rustdoc names a foreign item by the private module that defines it. Its public name is usually in
# the first module of these crates, and at the root of any other.
IN_FIRST_MODULE = {"serde", "std", "tokio"}
FACADES = {"core": "std", "alloc": "std", "serde_core": "serde"}
UNUSUAL_NAMES = {
    "prometheus::Collector": "prometheus::core::Collector",
    "rustls::CertifiedKey": "rustls::sign::CertifiedKey",
    "tokio::sync::Receiver": "tokio::sync::mpsc::Receiver",
    "tokio::time::Elapsed": "tokio::time::error::Elapsed",
}
PRELUDE = {
    *("AsRef", "Box", "Clone", "Copy", "Default", "Drop", "Eq", "Fn", "FnMut", "FnOnce", "From"),
    *("FromIterator", "Future", "Into", "IntoIterator", "Iterator", "Option", "Ord", "PartialEq"),
    *("PartialOrd", "Send", "Sized", "String", "Sync", "TryFrom", "Unpin", "Vec"),
}


def only(tagged: Json | str) -> tuple[str, Any]:
    """The variant and the contents of one of rustdoc's enums."""
    return (tagged, None) if isinstance(tagged, str) else next(iter(tagged.items()))


class Crate:
    """One crate's items, and the public paths that lead to them."""

    def __init__(self, file: Path) -> None:
        self.name = file.stem
        document = json.loads(file.read_text())
        self.items: dict[int, Json] = {int(id): it for id, it in document["index"].items()}
        self.defined_at = {int(id): "::".join(it["path"]) for id, it in document["paths"].items()}
        self.public = sorted(self.walk(document["root"], self.name))

    def walk(self, module: int, path: str) -> Iterator[tuple[str, int]]:
        for id in self.items[module]["inner"]["module"]["items"]:
            name, use = self.items[id]["name"], self.items[id]["inner"].get("use")
            if use and use["is_glob"]:
                yield from self.walk(use["id"], path)
                continue
            name, id = (use["name"], use["id"]) if use else (name, id)
            if id in self.items and "module" in self.items[id]["inner"]:
                yield from self.walk(id, f"{path}::{name}")
            else:
                yield f"{path}::{name}", id


class Types:
    """Writes rustdoc's types as Rust."""

    def __init__(self, crate: Crate, public_paths: dict[str, str]) -> None:
        self.crate, self.public_paths = crate, public_paths
        self.self_type = "Self"
        self.elided = "'a"

    def name(self, id: int) -> str:
        defined_at = self.crate.defined_at[id]
        if defined_at in self.public_paths:
            return self.public_paths[defined_at]
        if defined_at.startswith("thumbring_"):
            # A public field may have a type that no caller can name.
            return "_"
        crate, *modules, name = defined_at.split("::")
        crate = FACADES.get(crate, crate)
        if crate == "std" and (name in PRELUDE or modules == ["result"]):
            return name
        usual = "::".join([crate, *modules[: int(crate in IN_FIRST_MODULE)], name])
        return UNUSUAL_NAMES.get(usual, usual)

    def lifetime(self, name: str | None) -> str:
        return self.elided if name in (None, "'_") else str(name)

    def path(self, path: Json) -> str:
        return self.name(path["id"]) + self.arguments(path["args"])

    def arguments(self, arguments: Json | None) -> str:
        kind, it = only(arguments or "none")
        if kind == "parenthesized":
            return self.callable(it["inputs"], it["output"])
        if kind != "angle_bracketed":
            return ""
        listed = [self.argument(*only(argument)) for argument in it["args"]]
        for fixed in it["constraints"]:
            listed.append(f"{fixed['name']} = {self.type(fixed['binding']['equality']['type'])}")
        return f"<{', '.join(listed)}>" if listed else ""

    def callable(self, inputs: list[Json], output: Json | None) -> str:
        """A callback takes any lifetime, so its own stay elided."""
        outer, self.elided = self.elided, "'_"
        written = f"({', '.join(map(self.type, inputs))}){self.output(output)}"
        self.elided = outer
        return written

    def argument(self, kind: str, it: Any) -> str:
        if kind == "lifetime":
            return self.lifetime(it)
        return self.type(it) if kind == "type" else str(it["expr"])

    def bounds(self, bounds: list[Json]) -> str:
        written = []
        for kind, it in map(only, bounds):
            if kind == "trait_bound":
                written.append("?" * (it["modifier"] == "maybe") + self.path(it["trait"]))
            elif kind == "outlives":
                written.append(self.lifetime(it))
            else:
                written.append(f"use<{', '.join(only(name)[1] for name in it)}>")
        return " + ".join(written)

    def output(self, type: Json | None) -> str:
        return f" -> {self.type(type)}" if type else ""

    def type(self, type: Json) -> str:
        match only(type):
            case "resolved_path", it:
                return self.path(it)
            case "generic", "Self":
                return self.self_type
            case (("generic" | "primitive"), it):
                return str(it)
            case "borrowed_ref", it:
                mutable = "mut " * it["is_mutable"]
                return f"&{self.lifetime(it['lifetime'])} {mutable}{self.type(it['type'])}"
            case "tuple", it:
                return f"({', '.join(map(self.type, it))}{',' * (len(it) == 1)})"
            case "slice", it:
                return f"[{self.type(it)}]"
            case "array", it:
                return f"[{self.type(it['type'])}; {it['len']}]"
            case "impl_trait", it:
                return f"impl {self.bounds(it)}"
            case "dyn_trait", it:
                return f"dyn {' + '.join(self.path(one['trait']) for one in it['traits'])}"
            case "function_pointer", {"sig": it}:
                return "fn" + self.callable([type for _, type in it["inputs"]], it["output"])
            case "qualified_path", it:
                return f"{self.type(it['self_type'])}::{it['name']}"
        sys.exit(f"cannot write this type yet: {type}")

    def generics(self, *lists: Json) -> tuple[str, str]:
        """The parameters of a function that is as generic as these, and its `where` clause."""
        lifetimes, types, clauses = ["'a"], [], []
        for generics in lists:
            for parameter in generics["params"]:
                name, (kind, it) = parameter["name"], only(parameter["kind"])
                if kind == "lifetime":
                    lifetimes += [name] * (name not in lifetimes)
                elif kind == "const":
                    types.append(f"const {name}: {self.type(it['type'])}")
                elif not it["is_synthetic"]:
                    types.append(f"{name}: {self.bounds(it['bounds'])}".rstrip(": "))
            for it in (one["bound_predicate"] for one in generics["where_predicates"]):
                clauses.append(f"{self.type(it['type'])}: {self.bounds(it['bounds'])}")
        where = f" where {', '.join(clauses)}" if clauses else ""
        return f"<{', '.join(lifetimes + types)}>", where


class Uses(Types):
    """Writes one line for each thing that a caller can do with an item."""

    def of(self, path: str, id: int) -> Iterator[str]:
        item = self.crate.items.get(id)
        kind, it = only(item["inner"] if item else "foreign")
        if item and kind in ("struct", "enum"):
            yield from self.data_type(path, item)
        elif kind == "function":
            yield self.call(path, it)
        elif kind == "constant":
            yield self.value(path, it["type"])
        elif kind == "type_alias":
            yield f"fn it(value: {path}) -> {self.type(it['type'])} {{ value }}"
        elif kind == "trait":
            yield from self.trait(path, it)
        else:
            yield f"use {path};"

    def value(self, path: str, type: Json) -> str:
        return f"const fn it<'a>() -> {self.type(type)} {{ {path} }}"

    def call(self, path: str, function: Json, *outer: Json) -> str:
        parameters, where = self.generics(*outer, function["generics"])
        types = [self.type(type) for _, type in function["sig"]["inputs"]]
        inputs = ", ".join(f"x{at}: {type}" for at, type in enumerate(types))
        called = f"{path}({', '.join(f'x{at}' for at in range(len(types)))})"
        header, output = function["header"], self.output(function["sig"]["output"])
        prefix = "const " * header["is_const"] + "async " * header["is_async"]
        called += ".await" * header["is_async"]
        return f"{prefix}fn it{parameters}({inputs}){output}{where} {{ {called} }}"

    def members(self, ids: list[int]) -> Iterator[tuple[str, str, Json]]:
        for item in (self.crate.items[id] for id in ids if id in self.crate.items):
            yield item["name"], *only(item["inner"])

    def trait(self, path: str, trait: Json) -> Iterator[str]:
        self.self_type = "This"
        for name, kind, it in self.members(trait["items"]):
            if kind == "assoc_type":
                yield f"fn it<This: {path}>(_: This::{name}) {{}}"
                continue
            use = f"This::{name}"
            line = self.call(use, it) if kind == "function" else self.value(use, it["type"])
            yield line.replace("<'a", f"<'a, This: {path}", 1)
        for _, _, it in self.members(trait["implementations"]):
            if not it["blanket_impl"]:
                parameters, where = self.generics(it["generics"])
                type = self.type(it["for"])
                yield f"fn it{parameters}(value: {type}) -> impl {path}{where} {{ value }}"

    def data_type(self, path: str, item: Json) -> Iterator[str]:
        kind, it = only(item["inner"])
        names = ", ".join(parameter["name"] for parameter in it["generics"]["params"])
        self.self_type = f"{path}<{names}>" if names else path
        parameters, where = self.generics(it["generics"])
        is_closed = "non_exhaustive" not in item["attrs"]
        variants = [(path, it)]
        if kind == "enum":
            variants = [(f"{path}::{name}", one) for name, _, one in self.members(it["variants"])]
        arms = []
        for name, variant in variants:
            shape, fields = only(variant["kind"])
            ids = fields["fields"] if isinstance(fields, dict) else fields or []
            is_whole = None not in ids if shape == "tuple" else True
            is_whole &= not (isinstance(fields, dict) and fields["has_stripped_fields"])
            is_whole &= is_closed or kind == "enum"
            typed = [(field, self.type(type)) for field, _, type in self.members(ids)]
            pattern = [f"{field}: x{at}" for at, (field, _) in enumerate(typed)]
            checks = "".join(f"let _: &{type} = x{at}; " for at, (_, type) in enumerate(typed))
            pattern += [".."] * (not is_whole)
            arms.append(f"{name} {{ {', '.join(pattern)} }} => {{ {checks}}}")
        arms += ["_ => {}"] * (kind == "enum" and not is_closed)
        matched = f"match value {{ {' '.join(arms)} }}"
        yield f"fn it{parameters}(value: &'a {self.self_type}){where} {{ {matched} }}"
        yield from self.implementations(path, it["impls"])

    def implementations(self, path: str, ids: list[int]) -> Iterator[str]:
        traits: dict[tuple[str, str, str], list[str]] = {}
        for _, _, it in self.members(ids):
            if it["blanket_impl"] or it["is_negative"]:
                continue
            self.self_type = self.type(it["for"])
            if not it["trait"]:
                for name, kind, member in self.members(it["items"]):
                    if kind == "function":
                        yield self.call(f"{path}::{name}", member, it["generics"])
                    else:
                        yield self.value(f"{path}::{name}", member["type"])
            elif it["trait"]["path"].split("::")[-1] not in IGNORED_TRAITS:
                key = (self.self_type, *self.generics(it["generics"]))
                traits.setdefault(key, []).append(self.path(it["trait"]))
        for (type, parameters, where), bounds in traits.items():
            bound = " + ".join(bounds)
            yield f"fn it{parameters}(value: {type}) -> impl {bound}{where} {{ value }}"


def document(checkout: Path) -> list[Crate]:
    """Rustdoc's JSON is unstable, so it needs the variable that unlocks a stable compiler."""
    flags = {"RUSTDOC": str(checkout / "target/rustdoc-json")}
    wrapper = Path(flags["RUSTDOC"])
    wrapper.parent.mkdir(exist_ok=True)
    wrapper.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc -Zunstable-options -wjson "$@"\n')
    wrapper.chmod(0o755)
    command = ["cargo", "doc", "--workspace", "--lib", "--no-deps", "--target-dir", "target"]
    subprocess.run(command, cwd=checkout, env=os.environ | flags, check=True)
    files = sorted((checkout / "target/doc").glob("thumbring_*.json"))
    return [Crate(file) for file in files if file.stem != "thumbring_integration"]


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    checkout, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    crates = document(checkout)
    public_paths = {
        crate.defined_at[id]: path
        for crate in crates
        for path, id in crate.public
        if id in crate.items
    }
    folder.mkdir(parents=True, exist_ok=True)
    heading = "//! Generated by `scripts/released_api.py`. Do not edit.\n\n"
    for crate in crates:
        uses = Uses(crate, public_paths)
        lines = (line for path, id in crate.public for line in uses.of(path, id))
        body = "".join(f"const _: () = {{ {line} }};\n" for line in lines)
        (folder / f"{crate.name.removeprefix('thumbring_')}.rs").write_text(heading + body)
    names = (crate.name.removeprefix("thumbring_") for crate in crates)
    modules = "".join(f"#[rustfmt::skip]\nmod {name};\n" for name in names)
    (folder / "mod.rs").write_text(heading + modules)


if __name__ == "__main__":
    main()
