"""Antimony (Smith et al. 2009), translated to SBML by its own parser.

The parser keeps global state and cannot be interrupted, so it runs in a process of its own.
"""

import importlib.util
import json
import re
import subprocess
import sys
from pathlib import Path

from ..._errors import JaxtaufeError
from ..formulas.limits import DEEPEST_NESTING, LONGEST_TRANSLATION, too_deep

_FUNCTIONS = """
    abs bernoulli binomial cauchy ceil ceiling chisquare cos cot csc delay divide eq exp exponential
    factorial floor gamma geq gt laplace leq ln log lognormal lt max min minus neq normal plus
    poisson pow power quotient rayleigh rem root sec sin sqr sqrt tan times uniform
"""
# Words that Antimony reserves, where they stand as a name. The parser sees them in disguise, and
# since it never sees `import` at all, it cannot be made to open a file.
_RESERVED = re.compile(
    r"(?<![A-Za-z_])import(?![A-Za-z0-9_])"
    rf"|(?<!\w)(?:{'|'.join(_FUNCTIONS.split())})(?!\w|\s*\()"
    r'|(?<!\w)(?:DNA|gene|operator)(?!\w|[ \t]+(?!(?:in|is|has)\b|\w+ *["`])[\w$])'
    r"|(?<!\w)(?<!unit )(?<!has )(?:area|extent|length|volume)(?!\w)"
)
_DISGUISE = "Zq0nAmE"
_COMMENT_OR_STRING = re.compile(r'```.*?(?:```|\Z)|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?:#|//)[^\n]*', re.S)


def missing_package(name: str) -> JaxtaufeError:
    return JaxtaufeError(
        f"SBML and Antimony files need the package {name}. Install it with "
        "`pip install 'jaxtaufe[sbml]'`."
    )


def antimony_to_sbml(text: str) -> str:
    package = importlib.util.find_spec("antimony")
    if package is None or package.origin is None:
        raise missing_package("antimony")
    text = re.sub(r"[^\S\n]", " ", text)
    _inspect(_COMMENT_OR_STRING.sub(lambda match: re.sub("[^\n]", "", match[0]) + "'", text))
    disguised = _RESERVED.sub(lambda match: match[0] + _DISGUISE, re.sub(" +", " ", text))
    worker = Path(__file__).with_name("antimony_worker.py")
    try:
        finished = subprocess.run(
            [sys.executable, "-P", worker, Path(package.origin).parents[1]],
            input=(disguised + "\n").encode(),
            capture_output=True,
            timeout=LONGEST_TRANSLATION,
        )
    except subprocess.TimeoutExpired:
        raise JaxtaufeError(
            f"Antimony's parser did not finish in {LONGEST_TRANSLATION} s, which is the limit. "
            "Convert the model to SBML, and load that."
        ) from None
    if finished.returncode:
        last_words = finished.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise JaxtaufeError(
            f"Antimony's parser stopped with status {finished.returncode}. {last_words}".rstrip()
        )
    answer = json.loads(finished.stdout.splitlines()[-1].replace(_DISGUISE.encode(), b""))
    if "error" in answer:
        raise JaxtaufeError(_explained(answer["error"]))
    return answer["sbml"]


def _inspect(code: str) -> None:
    """`code` has a quotation mark in place of each comment and string."""
    depth = 0
    for number, line in enumerate(code.split("\n"), start=1):
        if re.search(r"(?:^|;) *import *'", line):
            raise JaxtaufeError(
                f"Line {number} imports another file, which is not supported. Load the SBML that "
                "Antimony exports from the two."
            )
        if odd := re.search(r"[^\x00-\x7f]", line):
            raise JaxtaufeError(
                f"Line {number} has the character {odd[0]!r}. Outside comments and quotes, "
                "Antimony takes only ASCII, as in `->`, `-` and `*`."
            )
        for bracket in re.findall("[()]", line):
            depth = depth + 1 if bracket == "(" else max(depth - 1, 0)
            if depth > DEEPEST_NESTING:
                raise too_deep(f"The formula at line {number}")


def _explained(error: str) -> str:
    message = " ".join(error.encode(errors="replace").decode().split())
    if "Error message(s) from libSBML:" in message:
        # What follows the first reference to the specification names the model's own parts.
        first = re.search(r"Reference: .*\n((?:.+\n)+)", error)
        detail = " ".join(first[1].split()) if first else message.partition("libSBML:")[2]
        return f"It is not a valid Antimony model. {detail[:400]}"
    line = re.match(r"Error in model string, line (\d+): *", message)
    place, message = (f" at line {line[1]}", message[line.end() :]) if line else ("", message)
    return f"It is not valid Antimony{place}: {message[:400].rstrip('.')}."
