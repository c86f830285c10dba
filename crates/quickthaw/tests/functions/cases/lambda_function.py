"""Each function is a kind of trouble that Lambda's users have met. The event names one."""

import base64
import collections
import ctypes
import datetime
import locale
import logging
import os
import subprocess
import sys
import threading
import time
import zoneinfo
from decimal import Decimal

CALLS = []
TICKS = []


def tick():
    while True:
        TICKS.append(1)
        time.sleep(0.1)


threading.Thread(target=tick, daemon=True).start()


def numbers():
    return [Decimal("7"), Decimal("98765432109876543211"), Decimal("0.50"), float("nan")]


def shapes():
    return [collections.namedtuple("Size", "w h")(3, 4), base64.b64encode(b"ice")]


def wide():
    return "氷" * 1_200_000


def calls():
    return [CALLS, os.listdir("/tmp")]


def ticks():
    count = len(TICKS)
    TICKS.clear()
    return count


def logs():
    root = logging.getLogger()
    root.warning("as it comes")
    formatter = root.handlers[0].formatter
    root.handlers[0].setFormatter(logging.Formatter("%(aws_request_id)s %(message)s"))
    root.warning("first")
    root.warning("second")
    root.handlers[0].setFormatter(formatter)


def hang():
    print("half a line", end="")
    time.sleep(600)


def variables():
    return dict(os.environ)


def sdk():
    import boto3

    keys = {"aws_access_key_id": "a", "aws_secret_access_key": "b"}
    return boto3.client("sqs", endpoint_url="http://127.0.0.1:9", **keys).meta.region_name


def native():
    return [ctypes.CDLL(name).number() for name in ["libown.so", "liblayer.so"]]


def layers():
    import first
    import second

    return [first.ORIGIN, second.ORIGIN, subprocess.getoutput("tool")]


def local():
    locale.setlocale(locale.LC_ALL, "en_US.UTF-8")
    epoch = datetime.datetime.fromtimestamp(0).isoformat()
    return [epoch, str(zoneinfo.ZoneInfo("US/Pacific")), locale.currency(9876.5, grouping=True)]


def shell():
    return subprocess.getoutput("source /dev/null; words=(a b); echo ${words[1]}")


def fill_tmp():
    with open("/tmp/large", "wb") as file:
        for number in range(512):
            file.write(bytes([number % 255 + 1]) * (1 << 20))
    held = bytearray(b"x") * (40 << 20)
    with open("/tmp/large", "rb") as file:
        file.seek(300 << 20)
        found = file.read(1)[0]
    os.remove("/tmp/large")
    return [found, len(held) >> 20]


def fail():
    raise KeyError("absent")


def version():
    return sys.version_info[:2]


def lambda_handler(event, context):
    CALLS.append(event["case"])
    return globals()[event["case"]]()
