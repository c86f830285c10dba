"""Turns a list of orders into totals for each customer."""

from collections import defaultdict
from datetime import date
from decimal import Decimal
from typing import Any


def handler(event: dict[str, Any], context: object) -> list[dict[str, Any]]:
    by_customer = defaultdict(list)
    for order in event["orders"]:
        by_customer[order["customer"]].append(order)
    return [
        {
            "customer": customer,
            "orders": len(orders),
            "total": str(sum(Decimal(order["price"]) * order["quantity"] for order in orders)),
            "latest": max(date.fromisoformat(order["date"]) for order in orders).isoformat(),
        }
        for customer, orders in sorted(by_customer.items())
    ]
