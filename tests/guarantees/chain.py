"""A check of one saga's checkpoints, as LangGraph's own saver reads them."""

import hashlib
import json

from langgraph.checkpoint.postgres import PostgresSaver

NOT_HASHED = ("source", "step", "parents", "idempotency_key")


def whole_chain(database, saga_id="test", serde=None):
    """Asserts that the chain is gapless, linked, hashed and in step with the journal. Gives it, oldest first."""
    with PostgresSaver.from_conn_string(database.url) as saver:
        saver.serde = serde or saver.serde
        chain = list(saver.list({"configurable": {"thread_id": saga_id}}))[::-1]
    own = "SELECT seq, key FROM stepwell.journal WHERE saga_id = %s AND inherited_from IS NULL ORDER BY seq"
    journal = database.sql(own, saga_id)
    assert [(link.metadata["sequence"], link.metadata["journal_key"]) for link in chain] == journal
    assert [seq for seq, _ in journal] == list(range(1, len(chain) + 1))
    for parent, link in zip([None, *chain], chain, strict=False):
        assert link.parent_config == (parent and parent.config)
        assert link.metadata["parent_key"] == (parent and parent.metadata["idempotency_key"])
        facts = {name: value for name, value in link.metadata.items() if name not in NOT_HASHED}
        hashed = {"saga": saga_id, "facts": facts, "state": link.checkpoint["channel_values"]}
        text = json.dumps(hashed, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
        assert link.metadata["idempotency_key"] == "sha256:" + hashlib.sha256(text.encode()).hexdigest()
    return chain
