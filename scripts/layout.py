"""Checks the rules of docs/contributing.md#layout, from the root of the repository.

It reads the source as text, so it needs no build. It follows a name through re-exports to the
module that defines it.
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ModulePath = tuple[str, ...]

# The crates of this workspace that each crate may use. `cli` may use them all.
MAY_USE = {
    "ring": "",
    "config": "",
    "s3": "",
    "render": "ring",
    "store": "ring",
    "protocol": "ring config store",
    "node": "ring config store protocol",
    "cluster": "ring config store protocol",
    "objects": "ring config store protocol cluster s3",
    "variants": "ring config protocol render cluster objects",
    "proxy": "ring config store protocol render cluster objects variants s3",
    "transfer": "ring config store protocol objects",
}
# Other dependencies that only one crate may have.
ONLY_IN = {"pingora": "proxy", "clap": "cli", "indicatif": "cli", "redis": "protocol"}
LARGEST_SHARE = 0.25

COMMENT_OR_TEXT = re.compile(
    r"""//[^\n]*|r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL
)
INLINE_TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\buse ([^;]+);")
WRITTEN_OUT = re.compile(r"\b(?:crate|super)(?:::\w+)+")


@dataclass
class Module:
    """The paths that one file names, and the names that its `use` lines bring in."""

    paths: list[ModulePath] = field(default_factory=list)
    imports: dict[str, ModulePath] = field(default_factory=dict)


def expand(tree: str) -> Iterator[tuple[str, ModulePath]]:
    """Each name that a `use` tree brings in, with its path."""
    prefixes: list[ModulePath] = [()]
    for leaf, ending in re.findall(r"([^{},]*)([{},]|$)", tree):
        written, _, alias = leaf.strip().partition(" as ")
        path = prefixes[-1] + tuple(it for it in written.split("::") if it not in ("", "self"))
        if ending == "{":
            prefixes.append(path)
        elif written and path:
            yield alias or path[-1], path
        if ending == "}":
            prefixes.pop()


def read_modules(source: Path) -> dict[ModulePath, Module]:
    modules = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        if "tests" in parts:
            continue
        code = INLINE_TESTS.sub("", COMMENT_OR_TEXT.sub("", file.read_text()))
        imports = [named for tree in USE.findall(code) for named in expand(tree)]
        written = [tuple(it.split("::")) for it in WRITTEN_OUT.findall(USE.sub("", code))]
        is_root = parts[-1] == "mod" or parts in (("lib",), ("main",))
        paths = [path for _, path in imports] + written
        modules[parts[:-1] if is_root else parts] = Module(paths, dict(imports))
    return modules


def resolve(modules: dict[ModulePath, Module], at: ModulePath, path: ModulePath) -> ModulePath:
    """The module that defines what `path` names. A path into another crate stays where it is."""
    for name in path:
        if name == "crate":
            at = ()
        elif name == "super":
            at = at[:-1]
        elif (*at, name) in modules:
            at = (*at, name)
        else:
            first, *_ = imported = modules[at].imports.get(name, ("",))
            is_ours = first in ("crate", "super") or (*at, first) in modules
            return resolve(modules, at, imported) if is_ours else at
    return at


def circles(crate: Path) -> Iterator[str]:
    """A folder counts as one module to those outside it. A parent and its children are exempt."""
    modules = read_modules(crate / "src")
    uses: dict[ModulePath, set[ModulePath]] = {}
    for user, module in modules.items():
        for used in (resolve(modules, user, path) for path in module.paths):
            forks = (at + 1 for at, (a, b) in enumerate(zip(user, used, strict=False)) if a != b)
            if depth := next(forks, None):
                uses.setdefault(user[:depth], set()).add(used[:depth])
    while True:
        try:
            TopologicalSorter(uses).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
            uses[circle[0]].discard(circle[1])
            names = " -> ".join("::".join(module) for module in circle)
            yield f"{crate}: modules import each other in a circle: {names}"


def wrong_dependencies(crate: Path) -> Iterator[str]:
    manifest = tomllib.loads((crate / "Cargo.toml").read_text())
    for name in manifest["dependencies"]:
        # A released trait impl must stay beside its trait, whatever type it is for.
        if f"dep:{name}" in manifest.get("features", {}).get("compat", []):
            continue
        family, _, member = name.partition("-")
        if family == "thumbring":
            allowed = crate.name == "cli" or member in MAY_USE.get(crate.name, "").split()
        else:
            allowed = ONLY_IN.get(family, crate.name) == crate.name
        if not allowed:
            yield f"{crate} may not depend on {name}"


def oversized(crates: list[Path]) -> Iterator[str]:
    lines = {
        crate: sum(file.read_text().count("\n") for file in (crate / "src").rglob("*.rs"))
        for crate in crates
    }
    for crate, count in lines.items():
        if (share := count / sum(lines.values())) > LARGEST_SHARE:
            yield f"{crate} holds {share:.0%} of the source, and the limit is {LARGEST_SHARE:.0%}"


def main() -> None:
    crates = sorted(manifest.parent for manifest in Path("crates").glob("*/Cargo.toml"))
    if not crates:
        sys.exit("no crates here: run this from the root of the repository")
    problems = list(oversized(crates))
    for crate in crates:
        problems += [*wrong_dependencies(crate), *circles(crate)]
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main()
