"""Which of a file's variables are the samples, the surface and the rest."""

from difflib import get_close_matches

from starlib.files.headers import Variable, listing

NEEDED = (
    "Needed: y (the samples) and reflect (slots x elements), with transmit, channel and spacing "
    "if you have them; or y and Psi; or y, Phi_R, Phi_T and h."
)
CURES = {
    "cell array": "in MATLAB, join the cells with cat(3, c{:})",
    "sparse matrix": "in MATLAB, convert it with full()",
    "pickled objects": "pickles are never opened; give np.savez named arrays, no dict or None",
    "link": "links are never followed, so store the numbers in this file",
}

Folder = tuple[str, ...]  # the structs that hold a variable; () at the top of the file


def choose(variables: list[Variable], notes: list[str]) -> dict[str, Variable]:
    """Find the variables that make a capture, and add to `notes` any choice that was open.

    The result has the keys "y" and either "reflect" or "Psi", and perhaps "transmit", "channel"
    and "spacing".
    """
    with_samples = _folders(variables, "y")
    with_surface = _folders(variables, "reflect", "Psi", "Phi_R")
    if not with_samples or not with_surface:
        missing = ["y"] * (not with_samples) + ["reflect"] * (not with_surface)
        pickled = any(variable.kind == "pickled objects" for variable in variables)
        raise ValueError(
            f"No variable is called {' or '.join(missing)}. Found {listing(variables)}"
            + (f"; {CURES['pickled objects']}" * pickled)
            + f". {NEEDED}"
        )
    home = _outermost(with_surface & with_samples or with_surface)
    folders = [home] if home in with_samples else [home, _outermost(with_samples)]
    nearby = [variable for variable in variables if variable.path[:-1] in folders]

    def find(*names: str) -> Variable | None:
        return _find(nearby, names, notes)

    chosen = {"y": find("y"), "spacing": find("spacing")}
    patterns = find("reflect", "Psi", "Phi_R")
    if patterns and _key(patterns) == "psi":
        chosen["Psi"] = patterns  # it holds both sides and the channel
    else:
        chosen |= {"reflect": patterns, "transmit": find("transmit", "Phi_T")}
        chosen["channel"] = channel = find("channel", "h")
        # Beside `reflect`, an h that is no vector is likelier a step size or a figure's handle.
        own_names = patterns and _key(patterns) == "reflect"
        if own_names and channel and _key(channel) == "h" and max(channel.shape, default=1) == 1:
            notes.append(f"{channel} is not a vector, so it was not taken for the channel.")
            chosen["channel"] = None
    for role, variable in chosen.items():
        if variable is None:
            _note_near_miss(role, variables, notes)
        elif variable.read is None:
            cure = CURES.get(variable.kind, "save it as a plain numeric array")
            raise ValueError(f"{variable} is not an array of numbers; {cure}.")
        elif 0 in variable.shape and role in ("y", "reflect", "Psi"):
            raise ValueError(f"{variable} is empty. {NEEDED}")
    # MATLAB users write [] for a value that they do not have.
    return {role: found for role, found in chosen.items() if found and 0 not in found.shape}


def _plain(name: str) -> str:
    return name.casefold().replace("_", "")


def _key(variable: Variable) -> str:
    return _plain(variable.path[-1])


def _folders(variables: list[Variable], *names: str) -> set[Folder]:
    keys = set(map(_plain, names))
    return {variable.path[:-1] for variable in variables if _key(variable) in keys}


def _outermost(folders: set[Folder]) -> Folder:
    depth = min(map(len, folders))
    first, *rivals = sorted(folder for folder in folders if len(folder) == depth)
    if rivals:
        structs = listing(Variable(folder, kind="struct") for folder in [first, *rivals])
        raise ValueError(f"Each of {structs} could be the capture; save one of them alone.")
    return first


def _find(variables: list[Variable], names: tuple[str, ...], notes: list[str]) -> Variable | None:
    """The variable with the earliest of `names`; the documented spelling wins a tie."""
    ranked = [
        ((rank, variable.path[-1] != name), variable)
        for rank, name in enumerate(names)
        for variable in variables
        if _key(variable) == _plain(name)
    ]
    if not ranked:
        return None
    first = min(rank for rank, _ in ranked)
    best = [variable for rank, variable in ranked if rank == first]
    if len(best) > 1:
        raise ValueError(f"Each of {listing(best)} could be {names[0]}; keep only one of them.")
    if others := [variable for rank, variable in ranked if rank != first]:
        notes.append(f"Used {best[0]} and left out {listing(others)}.")
    return best[0]


def _note_near_miss(role: str, variables: list[Variable], notes: list[str]) -> None:
    """A misspelt optional variable would otherwise give way to its default in silence."""
    unused = {_key(v): v for v in variables if v.read and not _key(v).endswith("deg")}
    for key in get_close_matches(role, unused, n=1, cutoff=0.7):
        notes.append(
            f"{unused[key]} was not used. If it is meant as {role}, call it {role} and save it "
            "beside y."
        )
