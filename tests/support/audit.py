"""The audit records among the events of the `logs` fixture."""


def audited(logs, *keys):
    return [tuple(event[key] for key in keys) for event in logs if event["event"] == "audit"]
