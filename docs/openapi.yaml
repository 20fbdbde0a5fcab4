# sidecar/openapi_test.go holds this file against the node's routes and the types of their answers.
openapi: 3.1.0
info:
  title: rowcast
  version: "1"
  description: >
    The HTTP API of one node. Later releases may add routes, fields and states.
    A node with no token listens on loopback only, and needs no Authorization header.
servers:
  - url: http://127.0.0.1:2335
security:
  - token: []
  - {}

paths:
  /:
    get:
      summary: Show the dashboard
      responses:
        "200":
          description: The page. Without the token a browser gets it with 401, and is asked to sign in.
          content: {text/html: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}

  /healthz:
    get:
      summary: Ask whether the node serves
      security: []
      responses:
        "200":
          description: Capture is installed, and the database is open.
          content: {application/json: {schema: {type: string}}}
        "503": {$ref: "#/components/responses/Refusal", description: "The database is unavailable."}
        default: {$ref: "#/components/responses/Refusal"}

  /readyz:
    get:
      summary: Ask whether the local copy is fit to read
      security: []
      responses:
        "200":
          description: It is.
          content: {application/json: {schema: {type: string, examples: [ready, waiting for a peer, copying, catching up, database unavailable]}}}
        "503": {$ref: "#/components/responses/Refusal", description: "The first copy, or a catch-up in pieces, is under way."}
        default: {$ref: "#/components/responses/Refusal"}

  /metrics:
    get:
      summary: Scrape the metrics
      responses:
        "200":
          description: The metrics, in Prometheus's text format.
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}

  /openapi.yaml:
    get:
      summary: Get this description
      responses:
        "200":
          description: This file.
          content: {application/yaml: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/status:
    get:
      summary: Ask how the node stands
      responses:
        "200":
          description: What rowcast status --json prints.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/plan:
    get:
      summary: Score the strategies on each table's recent reads and writes
      parameters:
        - {name: read_time, in: query, schema: {type: number}, description: "The cost of a millisecond of mean read time. The default is the node's."}
        - {name: stale, in: query, schema: {type: number}, description: "The cost of one per cent of stale reads."}
        - {name: bandwidth, in: query, schema: {type: number}, description: "The cost of a KiB a second."}
      responses:
        "200":
          description: What rowcast plan --json prints.
          content: {application/json: {schema: {$ref: "#/components/schemas/Plan"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/wait:
    post:
      summary: Wait until this node and every reachable member hold each other's writes
      parameters:
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 1m."}
      responses:
        "200":
          description: They do.
          content: {application/json: {schema: {$ref: "#/components/schemas/Waited"}}}
        "503": {$ref: "#/components/responses/Refusal", description: "The time ran out. The error says what is missing."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/conflicts:
    get:
      summary: List the losing rows and the parked ones
      parameters:
        - {name: table, in: query, schema: {type: string}, description: "Only this table."}
        - {name: after, in: query, schema: {type: string}, description: "The value of next in the page before."}
      responses:
        "200":
          description: One page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Conflicts"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "No such table replicates."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/conflicts/{id}/restore:
    post:
      summary: Bring a losing row back, as a new write
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
        - {name: key, in: query, schema: {type: array, items: {type: string}}, description: "A new key for the row, with one value for each key column."}
        - {name: new_key, in: query, schema: {type: boolean}, description: "Move the row to a free integer key."}
      responses:
        "200":
          description: The row that it replaced is now in the conflict log.
          content: {application/json: {schema: {$ref: "#/components/schemas/Restored"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "The log has no such entry."}
        "409": {$ref: "#/components/responses/Refusal", description: "The key is taken, or the table refuses the row."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/conflicts/{id}:
    delete:
      summary: Take a losing row out of the conflict log, on every node
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: It is gone.
          content: {application/json: {schema: {type: object}}}
        "404": {$ref: "#/components/responses/Refusal", description: "The log has no such entry."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/verify:
    post:
      summary: Compare the real rows with the peers'
      parameters:
        - {name: table, in: query, schema: {type: array, items: {type: string}}, description: "Only these tables."}
        - {name: repair, in: query, schema: {type: boolean}, description: "Mend what differs."}
      responses:
        "200":
          description: The outcome, whether or not the copies are equal.
          content: {application/json: {schema: {$ref: "#/components/schemas/Verification"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "No such table replicates."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/members:
    get:
      summary: List the members
      responses:
        "200":
          description: Each member, with its lag behind this node.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Member"}}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/members/{member}:
    delete:
      summary: Retire a member, given by name or ID
      parameters:
        - {name: member, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: It holds back no purge any more.
          content: {application/json: {schema: {$ref: "#/components/schemas/Removed"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such member."}
        "409": {$ref: "#/components/responses/Refusal", description: "It is running, or several have that name."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/config:
    get:
      summary: List the settings in force
      responses:
        "200":
          description: Each value and its source, without secrets.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Setting"}}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/config/{key}:
    get:
      summary: Get one setting
      parameters:
        - {name: key, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: Its value and source.
          content: {application/json: {schema: {$ref: "#/components/schemas/Setting"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such setting."}
        default: {$ref: "#/components/responses/Refusal"}
    put:
      summary: Set a shared setting on every node
      parameters:
        - {name: key, in: path, required: true, schema: {type: string}}
        - {name: value, in: query, schema: {type: string}, description: "The value, as the config file would have it."}
      responses:
        "200":
          description: The setting as it now is on this node.
          content: {application/json: {schema: {$ref: "#/components/schemas/Setting"}}}
        "400": {$ref: "#/components/responses/Refusal", description: "The key cannot be shared, or the value is not valid."}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: Unset a shared setting on every node
      parameters:
        - {name: key, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The setting as it now is on this node.
          content: {application/json: {schema: {$ref: "#/components/schemas/Setting"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "The cluster does not set it."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/pause:
    post:
      summary: Hold a link, or all of them
      parameters:
        - {name: peer, in: query, schema: {type: string}, description: "A member's name. The default is every link."}
      responses:
        "200":
          description: What is paused now.
          content: {application/json: {schema: {$ref: "#/components/schemas/Paused"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such member."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/resume:
    post:
      summary: Let rows travel again on a paused link
      parameters:
        - {name: peer, in: query, schema: {type: string}, description: "A member's name. The default is every link."}
      responses:
        "200":
          description: What is still paused.
          content: {application/json: {schema: {$ref: "#/components/schemas/Paused"}}}
        "409": {$ref: "#/components/responses/Refusal", description: "This node has not paused that link by itself."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/sync:
    post:
      summary: Open the replication windows now, and wait
      parameters:
        - {name: peer, in: query, schema: {type: string}, description: "A member's name. The default is every link."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 1m."}
      responses:
        "200":
          description: The members hold each other's writes.
          content: {application/json: {schema: {$ref: "#/components/schemas/Waited"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/queries/{name}:
    get:
      summary: Get a named query's result, from the cache or from the node that declares it
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}}
        - {name: params, in: query, explode: true, description: "The query's own parameters.", schema: {type: object, additionalProperties: {type: string}}}
      responses:
        "200":
          description: The result.
          content: {application/json: {schema: {$ref: "#/components/schemas/QueryResult"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "No node that can be reached declares the query."}
        "422": {$ref: "#/components/responses/Refusal", description: "The result is over the query's max_bytes."}
        "504": {$ref: "#/components/responses/Refusal", description: "The query took longer than its timeout."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/jobs/{job}:
    post:
      summary: Run a scheduled job now
      parameters:
        - {name: job, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The job, once it has run.
          content: {application/json: {schema: {$ref: "#/components/schemas/Schedule"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such job."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/tables/{table}/rows/{key}:
    get:
      summary: Read one row, with a path segment for each column of its key
      parameters:
        - {name: table, in: path, required: true, schema: {type: string}}
        - {name: key, in: path, required: true, schema: {type: string}}
        - {name: mode, in: query, schema: {type: string}, description: "quasi, which is the default, urgent or strong."}
        - {name: handle, in: query, schema: {type: string}, description: "Read through this open handle."}
        - {name: wait, in: query, schema: {type: string}, description: "How long to wait for a lock. The default is not to."}
        - {name: missing, in: query, schema: {type: string}, description: "allow or refuse: whether to go on if an earlier holder's writes are out of reach."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: The row, and how fresh it is.
          content: {application/json: {schema: {$ref: "#/components/schemas/Read"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such table or row."}
        "409": {$ref: "#/components/responses/Refusal", description: "It is locked."}
        "503": {$ref: "#/components/responses/Refusal", description: "The mode cannot be met."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/tables/{table}/open:
    post:
      summary: Open a table in a mode
      parameters:
        - {name: table, in: path, required: true, schema: {type: string}}
        - {name: mode, in: query, schema: {type: string}, description: "quasi, which is the default, urgent, strong or write."}
        - {name: key, in: query, schema: {type: array, items: {type: string}}, description: "Lock only the row with this key."}
        - {name: lease, in: query, schema: {type: string}, description: "How long the handle holds unless it is renewed."}
        - {name: wait, in: query, schema: {type: string}, description: "How long to wait for a lock. The default is not to."}
        - {name: missing, in: query, schema: {type: string}, description: "allow or refuse: whether to go on if an earlier holder's writes are out of reach."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: The local table meets the mode.
          content: {application/json: {schema: {$ref: "#/components/schemas/Handle"}}}
        "404": {$ref: "#/components/responses/Refusal", description: "There is no such table or row."}
        "409": {$ref: "#/components/responses/Refusal", description: "It is locked."}
        "503": {$ref: "#/components/responses/Refusal", description: "The mode cannot be met."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/handles/{handle}/renew:
    post:
      summary: Renew a handle's lease
      parameters:
        - {name: handle, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The handle.
          content: {application/json: {schema: {$ref: "#/components/schemas/Handle"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/handles/{handle}:
    delete:
      summary: Close a handle
      parameters:
        - {name: handle, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: It is closed.
          content: {application/json: {schema: {$ref: "#/components/schemas/Closed"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/token:
    post:
      summary: Get a token that stands for the writes so far
      parameters:
        - {name: table, in: query, schema: {type: array, items: {type: string}}, description: "Only these tables."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: The token.
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/token/wait:
    post:
      summary: Wait until this node holds a token's writes
      parameters:
        - {name: token, in: query, schema: {type: string}, description: "A token from any node."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: It does.
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        "400": {$ref: "#/components/responses/Refusal", description: "That is no token."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/tables/{table}/home:
    put:
      summary: Move a table's home
      parameters:
        - {name: table, in: path, required: true, schema: {type: string}}
        - {name: node, in: query, schema: {type: string}, description: "The new home."}
        - {name: force, in: query, schema: {type: boolean}, description: "Move it though the old home cannot be asked."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: The new home.
          content: {application/json: {schema: {$ref: "#/components/schemas/Locks"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/tables/{table}/tolerance:
    put:
      summary: Change how stale this node's copy may be
      parameters:
        - {name: table, in: path, required: true, schema: {type: string}}
        - {name: versions, in: query, schema: {type: integer}, description: "How many versions it may lag."}
        - {name: delay, in: query, schema: {type: string}, description: "How long it may lag."}
        - {name: drift, in: query, schema: {type: array, items: {type: string}}, description: "How far a column's number may be off."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, such as 30s. The default is 10s."}
      responses:
        "200":
          description: The tolerance in force.
          content: {application/json: {schema: {$ref: "#/components/schemas/Tolerance"}}}
        default: {$ref: "#/components/responses/Refusal"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The node's http_token."}

  responses:
    Refusal:
      description: >
        400 for a bad parameter, 401 for a missing or wrong token, 403 for another site's Host or Origin,
        404 or 405 for no such route, 408 or 413 for a body that is slow or large, and 503 for what
        the node cannot do now.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}

  schemas:
    Audit:
      description: "Sums up a verification, whether it was asked for or scheduled."
      type: object
      required: [time, equal, differing, repaired, parked, orphans]
      properties:
        time: {type: string, format: date-time, description: "When it ended."}
        equal: {type: boolean}
        differing: {type: integer}
        repaired: {type: integer}
        parked: {type: integer}
        orphans: {type: integer}
        problems: {type: array, items: {type: string}}

    Closed:
      type: object
      required: [moved]
      properties:
        moved: {type: boolean, description: "`moved` says that other nodes' changes had to be let into the table while a quasi handle was open."}

    Conflict:
      description: "A row that lost, and the row that it lost to."
      type: object
      required: [id, table, kind, found, loser, winner]
      properties:
        id: {type: string}
        table: {type: string}
        kind: {type: string}
        found: {type: string, format: date-time}
        loser: {$ref: "#/components/schemas/Write"}
        winner: {$ref: "#/components/schemas/Write"}
        differ: {type: array, items: {type: string}, description: "`differ` names the loser's columns whose values the winner lacks. Two engines' spellings of one value are no difference."}

    Conflicts:
      description: "One page of the answer of GET /v1/conflicts."
      type: object
      required: [conflicts, parked]
      properties:
        conflicts: {type: array, items: {$ref: "#/components/schemas/Conflict"}}
        parked: {type: array, items: {$ref: "#/components/schemas/Parked"}}
        next: {type: string, description: "`next`, if set, is the value of the parameter after that gives the next page."}

    Difference:
      description: "A row that two nodes do not hold alike."
      type: object
      required: [table, key, kind, nodes]
      properties:
        table: {type: string}
        key: {$ref: "#/components/schemas/Row"}
        kind: {type: string, examples: [values, missing, parked]}
        nodes: {type: array, items: {type: string}, description: "`nodes` are the two. The first is the one that lacks the row, or has parked it."}
        columns: {type: array, items: {type: string}}
        repaired: {type: boolean, description: "`repaired` says that both now have what node `kept` had."}
        kept: {type: string}
        unmendable: {type: string, description: "`unmendable` says why a repair cannot help."}

    Error:
      description: "The body of every answer that is not a success."
      type: object
      required: [error]
      properties:
        error: {type: string}

    Handle:
      type: object
      required: [handle, table, mode, changed, exceeded, unreached, lease_seconds]
      properties:
        handle: {type: string}
        table: {type: string}
        mode: {type: string, examples: [quasi, urgent, strong, write]}
        changed: {type: boolean, description: "`changed` says that a newer version is known to exist."}
        exceeded: {type: boolean, description: "`exceeded` says that the tolerance is broken, and the changes are on their way."}
        out_of_touch: {type: boolean, description: "`out_of_touch` says that the node cannot tell."}
        unreached: {type: array, items: {type: string}, description: "`unreached` are the members whose latest writes may be missing."}
        out_of_reach: {type: array, items: {type: string}, description: "`out_of_reach` are earlier holders of the lock whose writes may be missing."}
        lease_seconds: {type: number, description: "`lease_seconds` is for how long the handle holds unless it is renewed, from before the answer was sent."}
        fencing_token: {type: integer, description: "`fencing_token` is the lock's fencing token: greater than that of every earlier lock on the table."}

    Link:
      description: "A connection to a neighbour, or a named peer that there is none to."
      type: object
      required: [address, transport, up, carries, in_sync, lag_seconds, lag_rows, rtt_seconds, resends]
      properties:
        node: {type: string}
        address: {type: string}
        transport: {type: string, description: "\"websocket\", \"udp\" or \"tunnel\"."}
        up: {type: boolean}
        error: {type: string, description: "`error` is why the last attempt to connect failed."}
        held: {type: string, description: "`held` says why nothing travels on the link for now: a pause, or a window."}
        carries: {type: boolean, description: "`carries` says that changes travel on the link. The others stand by."}
        in_sync: {type: boolean, description: "`in_sync` says that the two ends have the same changes."}
        lag_seconds: {type: number, description: "`lag_seconds` is the age of the oldest change that the neighbour is not known to have, and `lag_rows` about how many rows that is."}
        lag_rows: {type: integer}
        progress: {$ref: "#/components/schemas/Progress", description: "`progress` is that of a copy from the neighbour."}
        rtt_seconds: {type: number}
        resends: {type: integer}
        traffic: {type: object, additionalProperties: {$ref: "#/components/schemas/Traffic"}, description: "`traffic` is by SCSP message type: hello, ca, csus, csu_request and csu_reply."}

    Locks:
      description: "How a table's locks stand at its home."
      type: object
      required: [write_locked, read_locks]
      properties:
        home: {type: string, description: "`home` is the node that grants them, once one has been chosen."}
        write_locked: {type: boolean, description: "`write_locked` and `read_locks` take in locks on rows. They are unset if the home does not answer."}
        read_locks: {type: integer}

    Member:
      description: "A node of the cluster."
      type: object
      required: [id, name, engine, version, addresses, groups, state, reachable, neighbours, lag_seconds, lag_rows]
      properties:
        id: {type: string, description: "`id` lasts as long as the node's database does. Names need not be unique."}
        name: {type: string}
        engine: {type: string}
        version: {type: string}
        addresses: {type: array, items: {type: string}}
        groups: {type: array, items: {type: string}}
        self: {type: boolean}
        state: {type: string, examples: [passive, active, online, unreachable, failed, stopped]}
        reachable: {type: boolean, description: "`reachable` says that it answered, directly or through others."}
        last_seen: {type: string, format: date-time, description: "`last_seen` is when a member that is not reachable last was, if that is known."}
        neighbours: {type: array, items: {type: string}, description: "`neighbours` are the names of the members that it has links to."}
        lag_seconds: {type: number, description: "`lag_seconds` is the age of this node's oldest change that the member is not known to have, and `lag_rows` about how many rows that is. For a member that is not reachable, `lag_seconds` is at least the time that it has been away."}
        lag_rows: {type: integer}

    Orphan:
      description: "A row whose foreign key refers to no row."
      type: object
      required: [table, key, reference, parent]
      properties:
        table: {type: string}
        key: {$ref: "#/components/schemas/Row"}
        reference: {$ref: "#/components/schemas/Row", description: "`reference` has the row's values that table `parent` lacks."}
        parent: {type: string}

    Parked:
      description: "A row that this node's table cannot hold."
      type: object
      required: [table, reason, key]
      properties:
        table: {type: string}
        reason: {type: string}
        key: {$ref: "#/components/schemas/Row"}
        node: {type: string}
        time: {type: string, format: date-time}
        deleted: {type: boolean}
        row: {$ref: "#/components/schemas/Row"}

    Paused:
      description: "Which of its links a node has paused."
      type: object
      required: [all, peers]
      properties:
        all: {type: boolean}
        peers: {type: array, items: {type: string}}

    Plan:
      type: object
      required: [weights, tables]
      properties:
        weights: {$ref: "#/components/schemas/Weights"}
        tables: {type: array, items: {$ref: "#/components/schemas/TablePlan"}}

    Weights:
      type: object
      required: [read_time, stale, bandwidth]
      properties:
        read_time: {type: number}
        stale: {type: number}
        bandwidth: {type: number}

    TablePlan:
      type: object
      required: [table, configured, current, partial, best, reason, events, strategies]
      properties:
        table: {type: string}
        configured: {type: string, description: "The strategy in the options."}
        current: {type: string, description: "The strategy in force."}
        partial: {type: boolean, description: "The node holds only some of the rows."}
        best: {type: string}
        reason: {type: string, description: "Whether a switch would pay."}
        last_switch: {type: string, description: "Why auto last made one."}
        events: {type: integer}
        strategies: {type: array, items: {$ref: "#/components/schemas/Prediction"}, description: "The cheapest first."}

    Prediction:
      type: object
      required: [strategy, read_seconds, stale_share, bytes_per_second, cost]
      properties:
        strategy: {type: string}
        read_seconds: {type: number}
        stale_share: {type: number}
        bytes_per_second: {type: number}
        cost: {type: number}

    Progress:
      description: "How far a copy has come. `total` is an estimate, or zero."
      type: object
      required: [rows, total]
      properties:
        rows: {type: integer}
        total: {type: integer}

    Read:
      type: object
      required: [row, table, mode, changed, exceeded, unreached]
      properties:
        row: {$ref: "#/components/schemas/Row"}
        table: {type: string}
        mode: {type: string, examples: [quasi, urgent, strong, write]}
        changed: {type: boolean, description: "`changed` says that a newer version is known to exist."}
        exceeded: {type: boolean, description: "`exceeded` says that the tolerance is broken, and the changes are on their way."}
        out_of_touch: {type: boolean, description: "`out_of_touch` says that the node cannot tell."}
        unreached: {type: array, items: {type: string}, description: "`unreached` are the members whose latest writes may be missing."}
        out_of_reach: {type: array, items: {type: string}, description: "`out_of_reach` are earlier holders of the lock whose writes may be missing."}

    QueryResult:
      type: object
      required: [columns, rows, node, source]
      properties:
        columns: {type: array, items: {type: string}}
        rows: {type: array, items: {$ref: "#/components/schemas/Row"}}
        node: {type: string, description: "The node that ran the query."}
        source: {type: string, enum: [origin, cache, contained]}
        uncached: {type: string, description: "Why the result may not be cached."}

    Removed:
      type: object
      required: [id]
      properties:
        id: {type: string}

    Restored:
      type: object
      required: [table, key]
      properties:
        table: {type: string}
        key: {$ref: "#/components/schemas/Row"}

    Row:
      description: >
        Values by column, in the table's order. Integers may have 64 bits. What JSON has no form for is wrapped:
        {"base64": …} is a blob, {"text_base64": …} is text that is not UTF-8, and {"float": …} is "NaN", "+Inf" or "-Inf".
      type: object
      additionalProperties: {}

    Schedule:
      description: "A background job of a node's."
      type: object
      required: [name, when]
      properties:
        name: {type: string}
        when: {type: string, description: "`when` is a cron expression, or \"off\"."}
        running: {type: boolean}
        last: {type: string, format: date-time, description: "`last` is when the latest run ended, and `error` why it failed."}
        error: {type: string}
        next: {type: string, format: date-time}

    Setting:
      description: "A value that a node runs with."
      type: object
      required: [key, value, source]
      properties:
        key: {type: string}
        value: {type: string}
        source: {type: string, description: "`source` is \"default\", \"cluster\", \"program\", a flag, a variable, or a line of a file."}
        overrides: {type: string, description: "`overrides` is the cluster's value, where the node's own has beaten it."}

    Skip:
      description: "A table that cannot replicate."
      type: object
      required: [table, reason]
      properties:
        table: {type: string}
        reason: {type: string}

    Stall:
      type: object
      description: Work that makes no progress.
      required: [seconds, cause]
      properties:
        table: {type: string, description: "`table` is absent if the whole node is held up."}
        seconds: {type: number}
        cause: {type: string}
    Status:
      type: object
      required: [node, engine, version, ready, copy, cut_off, problems, members, links, tables, skipped, schedules, backlog, conflicts, parked, rows_captured, rows_applied]
      properties:
        node: {type: string}
        engine: {type: string}
        version: {type: string}
        ready: {type: boolean, description: "`ready` says that the local copy is fit to read. `copy` says how it stands."}
        copy: {type: string, examples: [ready, waiting for a peer, copying, catching up, database unavailable]}
        cut_off: {type: boolean, description: "`cut_off` says that there are other members, and none can be reached."}
        problems: {type: array, items: {type: string}, description: "`problems` say in plain words what is wrong, and what to do about it."}
        members: {type: array, items: {$ref: "#/components/schemas/Member"}}
        links: {type: array, items: {$ref: "#/components/schemas/Link"}}
        tables: {type: array, items: {$ref: "#/components/schemas/Table"}}
        stalls: {type: array, items: {$ref: "#/components/schemas/Stall"}}
        skipped: {type: array, items: {$ref: "#/components/schemas/Skip"}}
        last_audit: {$ref: "#/components/schemas/Audit", description: "`last_audit` is the latest verification since the node started."}
        schedules: {type: array, items: {$ref: "#/components/schemas/Schedule"}, description: "`schedules` are the node's background jobs."}
        not_carried: {type: array, items: {type: string}, description: "`not_carried` is what the cluster's tables had and this node's lack, if this run created them."}
        backlog: {type: integer, description: "`backlog` counts the entries of the changes table."}
        conflicts: {type: integer}
        parked: {type: integer}
        rows_captured: {type: integer, description: "`rows_captured` and `rows_applied` count since the database was last opened."}
        rows_applied: {type: integer}

    Table:
      description: "A table that replicates."
      type: object
      required: [name, key, strategy, conflicts, parked, unkeyed, changed, exceeded, write_locked, read_locks]
      properties:
        name: {type: string}
        key: {type: array, items: {type: string}}
        strategy: {type: string}
        conflicts: {type: integer}
        parked: {type: integer}
        partial: {type: boolean, description: "`partial` says that the node only caches the table, so plain SQL sees part of it."}
        unkeyed: {type: integer, description: "`unkeyed` counts the rows that do not replicate, having NULL in their key."}
        mismatches: {type: array, items: {type: string}, description: "`mismatches` say how neighbours' copies of the table differ."}
        changed: {type: boolean, description: "`changed` says that a newer version is known to exist."}
        exceeded: {type: boolean, description: "`exceeded` says that the tolerance is broken, and the changes are on their way."}
        out_of_touch: {type: boolean, description: "`out_of_touch` says that the node cannot tell."}
        home: {type: string, description: "`home` is the node that grants them, once one has been chosen."}
        write_locked: {type: boolean, description: "`write_locked` and `read_locks` take in locks on rows. They are unset if the home does not answer."}
        read_locks: {type: integer}

    Token:
      type: object
      required: [token]
      properties:
        token: {type: string}

    Tolerance:
      type: object
      required: [strategy]
      properties:
        strategy: {type: string}
        versions: {type: integer}
        delay_seconds: {type: number}
        drift: {type: object, additionalProperties: {type: string}, description: "`drift` has amounts such as \"0.5\" and \"2%\", by column."}

    Traffic:
      description: "Counts the packets of one type."
      type: object
      required: [sent_packets, sent_bytes, received_packets, received_bytes]
      properties:
        sent_packets: {type: integer}
        sent_bytes: {type: integer}
        received_packets: {type: integer}
        received_bytes: {type: integer}

    Verification:
      type: object
      required: [equal, members, unreached, tables, differences, orphans, problems]
      properties:
        equal: {type: boolean, description: "`equal` says that copies were compared, with no `problems`, and that no difference is left. `orphans` do not count: every copy has the same ones."}
        members: {type: array, items: {type: string}, description: "`members` were compared with this node, which is among them. `unreached` were not: no link that carries one of the tables leads to them now."}
        unreached: {type: array, items: {type: string}}
        tables: {type: array, items: {$ref: "#/components/schemas/VerifiedTable"}}
        differences: {type: array, items: {$ref: "#/components/schemas/Difference"}, description: "`differences` and `orphans` list the first hundred of each table. `tables` counts them all."}
        orphans: {type: array, items: {$ref: "#/components/schemas/Orphan"}}
        problems: {type: array, items: {type: string}, description: "`problems` say what could not be checked, and why."}

    VerifiedTable:
      description: "The outcome for one table. A row counts once for each pair of neighbours between which it differs."
      type: object
      required: [name, rows, peers, differing, repaired, parked, orphans]
      properties:
        name: {type: string}
        rows: {type: integer}
        peers: {type: array, items: {type: string}, description: "`peers` are the nodes whose copies were compared."}
        differing: {type: integer, description: "`differing` rows still differ, and are not among the `repaired` or the `parked`."}
        repaired: {type: integer}
        parked: {type: integer}
        orphans: {type: integer}

    Waited:
      type: object
      required: [members, unreached]
      properties:
        members: {type: array, items: {type: string}, description: "`members` hold each other's writes. `unreached` could not be asked."}
        unreached: {type: array, items: {type: string}}
        held: {type: array, items: {type: string}, description: "`held` are behind a link that is paused, or outside its window."}

    Write:
      description: "One version of a row. One that was there before rowcast has no `node` or `time`."
      type: object
      required: [key]
      properties:
        key: {$ref: "#/components/schemas/Row"}
        node: {type: string}
        time: {type: string, format: date-time}
        deleted: {type: boolean}
        row: {$ref: "#/components/schemas/Row"}
