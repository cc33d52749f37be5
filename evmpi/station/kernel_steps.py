"""The kernel's inner loop: primal-dual hybrid gradient steps on the local problem, LANES stations at once.

A slot's variables are a firm power and, for each of the next steps, a flow: the energy of its reserve that
would be recovered there. Then

    reserve = flows out / D,    recovery = flows in / D,    power = firm + reserve,

so the rules on reserve hold by construction. What is left has a multiplier each: the plug's limit in a slot,
the energy of a session, and the three profiles of a station in a step. With K the matrix of those rows, one
step is

    x' = max(0, x - tau (K^T y + wear gradient)),    y' = prox(y + sigma K (2 x' - x)),

over-relaxed. Step sizes are diagonal, after Pock and Chambolle, "Diagonal preconditioning for first order
primal-dual algorithms in convex optimization": with typical sizes u of x and v of y, tau = u / (|K|^T v) and
sigma = v / (|K| u) always converge, and no unit of power or money matters.
"""

from typing import NamedTuple

from evmpi.model.columns import Floats, Ints
from evmpi.station.base import EXPECTED, RESERVE, WORST
from evmpi.station.compiled import compiled
from evmpi.station.lanes import LANES, Lanes, get, if_positive, larger, put, smaller, zero

# Fields of a cell. Those of a session's energy row, ENERGY_STEP to CAP, are set in its last cell only.
FIRM, FIRM_STEP, PLUG_PRICE, PLUG_STEP, MAX_KW, HOURS, ENERGY_PRICE = range(7)
ENERGY_STEP, NEED, ROOM, CAP = range(7, 11)
FLOW, FLOW_STEP = 11, 12  # then one such pair for each further step ahead
# Fields of a cell that only the step sizes depend on.
TYPICAL_KW, LATER_SLOTS = range(2)
# Fields of a station's step: each of these plus WORST, EXPECTED or RESERVE, then the station's own limit.
PRICE, PRICE_STEP, PULL, SLOPE, DRAW = range(0, 15, 3)
LIMIT, STATION_FIELDS = 15, 16
# Fields of the input to `size_steps`, which begin with the typical prices of the three profiles.
TYPICAL_PLUG_PRICE, TYPICAL_ENERGY_PRICE, CURVATURE = range(3, 6)
STATION_MAX_KW, TYPICAL_FIELDS = 8, 9
# Fields of the scratch space, by cell.
RECOVERY_PRICE, INFLOW, ENERGY = range(3)

# Stands in for 0 as a lower limit. Over-relaxed iterates would otherwise decay into slow subnormal numbers.
TINY = 1e-20
HUGE = 1e30


class Bundles(NamedTuple):
    cells: Lanes  # with spare rows at the end, for the last cells' flows to point at
    shapes: Lanes
    steps: Lanes  # a row for each bundle and step
    scratch: Lanes  # for one bundle at a time
    station: Ints
    first_cell: Ints
    step: Ints
    per_hour: Floats  # 1 / D, by step
    flows: int
    activation: float
    wear_weight: float


@compiled
def take_steps(bundles: Bundles, slope: Floats, count: int, relaxation: float, profiles: Floats) -> None:
    """Make `count` steps for every station, and write its profiles."""
    cells, steps, scratch = bundles.cells, bundles.steps, bundles.scratch
    per_hour, flows, step_count = bundles.per_hour, bundles.flows, len(bundles.per_hour)
    activation, wear = zero(cells) + bundles.activation, zero(cells) + 2.0 * bundles.wear_weight

    # One bundle makes all its steps before the next begins, so that it stays in the cache.
    for bundle in range(len(bundles.station)):
        first, end, origin = bundles.first_cell[bundle], bundles.first_cell[bundle + 1], bundle * step_count
        for lane in range(LANES):
            station = bundles.station[bundle, lane]
            for profile in range(3 if station >= 0 else 0):
                for t in range(step_count):
                    steps[origin + t, SLOPE + profile, lane] = slope[profile, station, t]
        for row in range(origin, origin + step_count):
            for profile in range(3):
                put(steps, row, DRAW + profile, 0.0)
                price, linear = get(steps, row, PRICE + profile), get(steps, row, SLOPE + profile)
                put(
                    steps,
                    row,
                    PRICE + profile,
                    if_positive(get(steps, row, PRICE_STEP + profile), price, linear),
                )

        # The last pass moves nothing: it finishes the step before it and adds up the profiles.
        for done in range(count + 1):
            # Backwards: each session's energy price, from its last cell to all the others.
            relax = zero(cells) + (0.0 if done == 0 else 1.0 if done == count else relaxation)
            energy_price = zero(cells)
            for cell in range(end - 1, first - 1, -1):
                old, size = get(cells, cell, ENERGY_PRICE), get(cells, cell, ENERGY_STEP)
                energy = get(scratch, cell - first, ENERGY)
                short = smaller(old + size * (energy - get(cells, cell, NEED)), TINY)
                over = larger(old + size * (energy - get(cells, cell, ROOM)), 0.0)
                new = larger(short, get(cells, cell, CAP)) + over
                energy_price = if_positive(size, old + relax * (new - old), energy_price)
                put(cells, cell, ENERGY_PRICE, energy_price)

                t = bundles.step[cell]
                on_recovery = get(cells, cell, PLUG_PRICE) + get(steps, origin + t, PRICE + WORST)
                on_recovery += activation * get(steps, origin + t, PRICE + EXPECTED)
                put(scratch, cell - first, RECOVERY_PRICE, on_recovery * per_hour[t])
                put(scratch, cell - first, INFLOW, 0.0)

            # Forwards: the variables, then the plug's price from the extrapolated variables.
            relax = zero(cells) + (0.0 if done == count else 1.0 if done == count - 1 else relaxation)
            ahead = zero(cells) + (0.0 if done == count else 2.0)
            energy = zero(cells)
            for cell in range(first, end):
                here, row = cell - first, origin + bundles.step[cell]
                rate = zero(cells) + per_hour[bundles.step[cell]]
                hours, firm = get(cells, cell, HOURS), get(cells, cell, FIRM)
                plug_price, on_expected = get(cells, cell, PLUG_PRICE), get(steps, row, PRICE + EXPECTED)
                per_kwh = get(cells, cell, ENERGY_PRICE) + on_expected * rate
                if bundles.wear_weight > 0.0:
                    power = firm
                    for k in range(flows):
                        power += rate * get(cells, cell, FLOW + 2 * k)
                    per_kwh += wear * power
                on_power = plug_price + get(steps, row, PRICE + WORST) + hours * per_kwh
                on_outflow = (on_power + get(steps, row, PRICE + RESERVE) - activation * on_expected) * rate

                move = larger(firm - get(cells, cell, FIRM_STEP) * on_power, TINY) - firm
                put(cells, cell, FIRM, firm + relax * move)
                outflow = zero(cells)
                for k in range(flows):
                    flow = get(cells, cell, FLOW + 2 * k)
                    gradient = on_outflow + get(scratch, here + k + 1, RECOVERY_PRICE)
                    shift = larger(flow - get(cells, cell, FLOW_STEP + 2 * k) * gradient, TINY) - flow
                    put(cells, cell, FLOW + 2 * k, flow + relax * shift)
                    flow += ahead * shift
                    outflow += flow
                    put(scratch, here + k + 1, INFLOW, get(scratch, here + k + 1, INFLOW) + flow)
                reserve, recovery = outflow * rate, get(scratch, here, INFLOW) * rate
                power = firm + ahead * move + reserve

                excess = power + recovery - get(cells, cell, MAX_KW)
                new = larger(plug_price + get(cells, cell, PLUG_STEP) * excess, TINY)
                put(cells, cell, PLUG_PRICE, plug_price + relax * (new - plug_price))
                energy += hours * power
                put(scratch, here, ENERGY, energy)
                energy = if_positive(get(cells, cell, ENERGY_STEP), 0.0, energy)
                expected = hours * power * rate + activation * (recovery - reserve)
                put(steps, row, DRAW + WORST, get(steps, row, DRAW + WORST) + power + recovery)
                put(steps, row, DRAW + EXPECTED, get(steps, row, DRAW + EXPECTED) + expected)
                put(steps, row, DRAW + RESERVE, get(steps, row, DRAW + RESERVE) + reserve)

            # The stations' prices: the proximal step of slope and curvature, and of the station's limit.
            for row in range(origin, origin + step_count if done < count else origin):
                for profile in range(3):
                    old, linear = get(steps, row, PRICE + profile), get(steps, row, SLOPE + profile)
                    pushed = old + get(steps, row, PRICE_STEP + profile) * get(steps, row, DRAW + profile)
                    new = linear + get(steps, row, PULL + profile) * (pushed - linear)
                    if profile == WORST:
                        new = larger(new, pushed - get(steps, row, LIMIT))
                    put(steps, row, PRICE + profile, old + relax * (new + TINY - old))
                    put(steps, row, DRAW + profile, 0.0)

        for lane in range(LANES):
            station = bundles.station[bundle, lane]
            for profile in range(3 if station >= 0 else 0):
                for t in range(step_count):
                    profiles[profile, station, t] = steps[origin + t, DRAW + profile, lane]


@compiled
def size_steps(bundles: Bundles, typical: Lanes, flow_share: float) -> None:
    """Set every step size. `typical` has a row for each bundle and step, with 0 for a price that is fixed."""
    cells, shapes, steps, scratch = bundles.cells, bundles.shapes, bundles.steps, bundles.scratch
    per_hour, step_count, activation = bundles.per_hour, len(bundles.per_hour), bundles.activation
    for bundle in range(len(bundles.station)):
        first, end, origin = bundles.first_cell[bundle], bundles.first_cell[bundle + 1], bundle * step_count
        for row in range(origin, origin + step_count):
            for profile in range(3):
                put(steps, row, DRAW + profile, TINY)
        for here in range(len(scratch)):
            put(scratch, here, INFLOW, 0.0)

        energy = zero(cells)
        for cell in range(first, end):
            here, t = cell - first, bundles.step[cell]
            row, rate = origin + t, per_hour[t]
            hours, firm = get(cells, cell, HOURS), get(shapes, cell, TYPICAL_KW)
            on_expected, on_energy = get(typical, row, EXPECTED), get(typical, row, TYPICAL_ENERGY_PRICE)
            on_power = (
                get(typical, row, TYPICAL_PLUG_PRICE)
                + get(typical, row, WORST)
                + hours * (on_energy + on_expected * rate)
            )
            # Twice the wear's Lipschitz bound, which leaves room for over-relaxation.
            on_power += 4.0 * bundles.wear_weight * (1.0 + flow_share * bundles.flows) * hours * firm
            on_outflow = (on_power + get(typical, row, RESERVE) - activation * on_expected) * rate
            put(cells, cell, FIRM_STEP, firm / (on_power + TINY))

            outflow = zero(cells)
            for k in range(bundles.flows):
                later = bundles.step[min(cell + k + 1, end - 1)]
                on_inflow = get(typical, origin + later, TYPICAL_PLUG_PRICE) + get(
                    typical, origin + later, WORST
                )
                on_inflow += activation * get(typical, origin + later, EXPECTED)
                flow = firm * (flow_share / max(rate, per_hour[later]))
                flow = if_positive(get(shapes, cell, LATER_SLOTS) - k, flow, 0.0)
                put(cells, cell, FLOW_STEP + 2 * k, flow / (on_outflow + on_inflow * per_hour[later] + TINY))
                outflow += flow
                put(scratch, here + k + 1, INFLOW, get(scratch, here + k + 1, INFLOW) + flow)
            reserve, recovery = outflow * rate, get(scratch, here, INFLOW) * rate
            power = firm + reserve

            put(
                cells,
                cell,
                PLUG_STEP,
                if_positive(firm, get(typical, row, TYPICAL_PLUG_PRICE) / (power + recovery), 0.0),
            )
            energy += hours * power
            is_last = get(cells, cell, ENERGY_STEP)
            put(cells, cell, ENERGY_STEP, if_positive(is_last, on_energy / (energy + TINY), 0.0))
            energy = if_positive(is_last, 0.0, energy)
            expected = hours * power * rate + activation * (recovery - reserve)
            put(steps, row, DRAW + WORST, get(steps, row, DRAW + WORST) + power + recovery)
            put(steps, row, DRAW + EXPECTED, get(steps, row, DRAW + EXPECTED) + expected)
            put(steps, row, DRAW + RESERVE, get(steps, row, DRAW + RESERVE) + reserve)

        for row in range(origin, origin + step_count):
            for profile in range(3):
                draw, curvature = get(steps, row, DRAW + profile), get(typical, row, CURVATURE + profile)
                size = if_positive(draw - 2.0 * TINY, get(typical, row, profile) / draw, 0.0)
                put(steps, row, PRICE_STEP + profile, size)
                put(steps, row, PULL + profile, if_positive(size, curvature / (size + curvature), 0.0))
            size = get(steps, row, PRICE_STEP + WORST)
            put(
                steps,
                row,
                LIMIT,
                if_positive(size, smaller(size * get(typical, row, STATION_MAX_KW), HUGE), HUGE),
            )
