"""A script: Antimony on standard input, and its SBML or an error as JSON on standard output."""

import json
import sys

if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    import antimony

    if antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) < 0:
        answer = {"error": antimony.getLastError()}
    else:
        sbml = antimony.getSBMLString(antimony.getMainModuleName())
        answer = {"sbml": sbml} if sbml else {"error": antimony.getLastError()}
    print("\n" + json.dumps(answer))
