"""A stand-in for the ipopt executable: it reads an .nl file, solves it with CasADi's IPOPT, and writes .sol.

As the real program does, it takes its options from ipopt.opt, and prints IPOPT's own log.
"""

import shlex
import sys
from pathlib import Path

import casadi as ca


def number(text):
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def main(stub, *_):
    if stub == "-v":
        print("Ipopt 3.14.0 (mock), ASL(20190605)")
        return
    with Path(__file__).with_name("calls").open("a") as calls:
        print(stub, file=calls)
    options = {name: number(text) for name, text in map(shlex.split, Path("ipopt.opt").read_text().splitlines())}
    # CasADi's reader knows no suffixes, which are the lines from an S to the next segment.
    kept, skipping = [], 0
    for line in Path(stub).read_text().splitlines():
        if skipping or line.startswith("S"):
            skipping = skipping - 1 if skipping else int(line.split()[1])
        else:
            kept.append(line)
    Path("plain.nl").write_text("\n".join([*kept, ""]))
    read = ca.NlpBuilder()
    read.import_nl("plain.nl")
    program = {"x": ca.vertcat(*read.x), "f": read.f, "g": ca.vertcat(*read.g)}
    quiet = {"print_time": False, "show_eval_warnings": False, "expand": True}
    solver = ca.nlpsol("mock", "ipopt", program, {**quiet, "ipopt": options})
    found = solver(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
    if solver.stats()["return_status"] == "Invalid_Option":
        sys.exit(1)
    duals, values = (-found["lam_g"]).nonzeros(), found["x"].nonzeros()
    counts = [len(duals)] * 2 + [len(values)] * 2
    lines = ["Ipopt 3.14.0", "", "Options", 3, 1, 1, 0, *counts, *duals, *values, "objno 0 0", ""]
    Path(stub).with_suffix(".sol").write_text("\n".join(map(str, lines)))


if __name__ == "__main__":
    main(*sys.argv[1:])
