"""Names for species, which a network file gives only as graphs, such as `L(r!1).R(l!1,Y~P)`."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

_LONGEST_NAME = 48


def is_fixed(graph: str) -> bool:
    return "$" in graph


def species_names(
    graphs: Mapping[str, str], taken: Collection[str], own: Mapping[str, str]
) -> dict[str, str]:
    """A name for each species number. The number is added where a name is shared or `taken`.

    `own` gives the species of each group that counts just one, which may share the group's name.
    """
    plain = {key: _plain_name(graph) for key, graph in graphs.items()}
    uses = Counter(plain.values())
    names = {
        key: text
        for key, text in plain.items()
        if own.get(text) == key or (uses[text] == 1 and text not in taken)
    }
    used = {*taken, *names.values()}
    for key, text in plain.items():
        if key not in names:
            names[key] = f"{text}_{key}"
            while names[key] in used:
                names[key] += "_"
            used.add(names[key])
    return {key: names[key] for key in graphs}


def _plain_name(graph: str) -> str:
    """The molecules, each with the states of its sites, and then the compartment."""
    prefix = re.match(r"\$?@(\w+):+", graph, re.ASCII)
    body = re.sub(r"[!@%]\w+", "", graph[prefix.end() :] if prefix else graph)
    words = []
    for molecule in body.split("."):
        head, _, sites = molecule.partition("(")
        words += re.findall(r"\w+", head, re.ASCII) + re.findall(r"~(\w+)", sites, re.ASCII)
    place = prefix or re.search(r"@(\w+)", graph, re.ASCII)
    text = "_".join([*words, place[1]] if place else words)[:_LONGEST_NAME]
    return text if text.isidentifier() else f"S{text}"
