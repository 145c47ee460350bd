-- What `store/approval_waits.py` knows of whether anything will act on an approval. It is a table of its own because
-- older commands and pages fail on an unknown column of `approvals`. Only a scope that is open needs its rows, so they
-- are not archived.
CREATE TABLE stepwell.approval_waits (
    saga_id   text NOT NULL,
    id        text NOT NULL,
    -- True from an approval on the page or by an operator, until the workflow next asks about it.
    is_unread boolean NOT NULL DEFAULT false,
    -- Set if a message handler asked last. It is 'gone' from a recovery until something asks again.
    handler   text CHECK (handler IN ('running', 'gone')),
    PRIMARY KEY (saga_id, id),
    FOREIGN KEY (saga_id, id) REFERENCES stepwell.approvals ON DELETE CASCADE
);
CREATE INDEX approval_waits_unread ON stepwell.approval_waits (saga_id) WHERE is_unread;
