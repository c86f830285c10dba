import random
import sys

from snapshot_restore_py import register_after_restore, register_before_snapshot

HISTORY = []
register_before_snapshot(HISTORY.append, "before")
register_after_restore(HISTORY.append, "after")


def handler(event, context):
    print("a log line")
    return {
        "quotient": 10 // event.get("divisor", 1),
        "client": "awslambdaric" in sys.modules,
        "history": HISTORY,
        "name": context.function_name,
        "random": random.random(),
    }
