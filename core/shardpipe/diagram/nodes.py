"""The sides of the picture: each node's name and role, and its load, memory and queue."""

from shardpipe.api.plan import Plan
from shardpipe.diagram.canvas import Canvas, first_that_fits, text_width
from shardpipe.diagram.grid import Grid
from shardpipe.diagram.scene import Scene
from shardpipe.units import MIB

_CHIP = "M3 3h12v12H3zM6.5 6.5h5v5h-5zM6 0v3M12 0v3M6 15v3M12 15v3M0 6h3M0 12h3M15 6h3M15 12h3"
_METER_WIDTH = 170


def draw_label(canvas: Canvas, grid: Grid, top: float, name: str, roles: list[str]) -> None:
    """`roles` go from the fullest to the shortest."""
    x = grid.left + 36
    room = (grid.right - _METER_WIDTH - 16 if grid.is_narrow else grid.lane_left - 6) - x
    canvas.add("path", "chip", d=_CHIP, transform=f"translate({grid.left + 10:g} {top + 14:g})")
    canvas.text("name", x, top + 21, name, room)
    canvas.text("faint", x, top + 36, first_that_fits(room, *roles))


def draw_node(canvas: Canvas, grid: Grid, top: float, scene: Scene, name: str) -> None:
    node, roles = scene.plan.node(name), _roles(scene.plan, name)
    reading = (scene.readings or {}).get(name)
    draw_label(canvas, grid, top, name, roles)
    if reading is None and scene.readings is not None:
        canvas.explain(f"{name}, {roles[0]}: no answer")
        canvas.text("faint end", grid.right - 10, top + 27, "no answer")
        return
    load = reading.load if reading else node.utilization
    memory_bytes = reading.resident_bytes if reading else node.memory_bytes
    memory = f"{memory_bytes / MIB:.0f} of {node.budget_bytes / MIB:.0f} MiB"
    queue = f"queue {reading.queued_requests}" if reading else ""
    figures = f"load {load:.0%}, {queue}" if reading else f"predicted load {load:.0%}"
    canvas.explain(f"{name}, {roles[0]}: {figures}, memory {memory}")

    right = grid.right - 10
    left, width = right - _METER_WIDTH, _METER_WIDTH - text_width("100%", "name") - 6
    canvas.box("track", left, top + 12, width, 8, 4)
    canvas.box("load", left, top + 12, width * min(1, load), 8, 4)
    canvas.text("name end", right, top + 21, f"{load:.0%}")
    canvas.text("faint", left, top + 36, memory)
    canvas.text("faint end", right, top + 36, queue)


def _roles(plan: Plan, node: str) -> list[str]:
    for number, stage in enumerate(plan.stages, 1):
        for index, replica in enumerate(stage.replicas, 1):
            if node in replica.members:
                copy = "group" if len(replica.members) > 1 else "replica"
                if len(stage.replicas) == 1:
                    return [f"stage {number}"]
                if len(plan.stages) == 1:
                    return [f"{copy} {index} of {len(stage.replicas)}"]
                return [f"stage {number}, {copy} {index}", f"stage {number}, #{index}"]
    return [""]
