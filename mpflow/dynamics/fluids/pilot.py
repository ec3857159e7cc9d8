"""A smaller fluid with the same correlation times."""

import math

from mpflow.dynamics.fluids.energies import Energies
from mpflow.study import Study

_PARTICLES = 500
_ROOM = 1.05  # times the least box


def smaller(study: Study, energies: Energies) -> Study:
    """For responses that do not feel the size of the box. It keeps the density and the share of each species."""
    fluid, counts = energies.fluid, [int((energies.contents.types == s).sum()) for s in range(energies.species)]
    reach = max(energies.pairs.length * (energies.pair != 0), 1.5 * energies.bonds.length * bool(fluid.bonds))
    share = max(_PARTICLES, energies.density * (2 * _ROOM * reach) ** energies.dimension) / energies.count
    unit = fluid.bonds.chain_length if fluid.bonds else 1
    if share > 0.7 or not unit or energies.external != 0:
        return study
    fewer, system = [unit * math.ceil(share * count / unit - 1e-9) for count in counts], study.to_dict()["system"]
    keys = {key: value for key, value in system["fluid"].items() if key not in ("box", "start", "particles")}
    keys |= {"density": fluid.density or energies.density} | ({"dimensions": 2} if energies.dimension == 2 else {})
    if fluid.species or fluid.start:
        named = zip(energies.contents.names, fewer, strict=True)
        keys["species"] = {name: keys.get("species", {}).get(name, {}) | {"count": count} for name, count in named}
    else:
        keys["particles"] = fewer[0]
    return study.replace(system=system | {"fluid": keys}, scan=None)
