openapi: 3.0.3
info:
  title: softwired
  version: "1"
  description: >
    HTTP on the management socket: curl --unix-socket /run/softwired/softwired.sock http://relay/v1/status.
    The listener of [api] serves the same routes over mutual TLS; a reader may use each GET there
    but /v1/trace, /v1/log and /v1/subscriber, and support may use the last of those too.
    The metrics listener serves only /metrics and /healthz. limits.md has the largest requests.
    On the socket, the header Softwired-Client may name the person who asks.
    A client that asks for another person names that one in Softwired-User, for the audit.
    If a stream fails after it has begun, its last line is an Error. Later releases may add fields.
    A CE serves only /v1/status, with the fields that ce.md lists.
paths:
  /v1/status:
    get:
      summary: Counters and state.
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
  /v1/reload:
    get:
      summary: Say what a reload would do, and change nothing.
      responses:
        "200": {description: "The config would be taken, unless there are objections.", content: {application/json: {schema: {$ref: "#/components/schemas/Reloaded"}}}}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      summary: Read the config again.
      parameters:
        - {name: confirm_within, in: query, description: "Go back after so many seconds, unless it is confirmed.", schema: {type: integer}}
        - {$ref: "#/components/parameters/force"}
      responses:
        "200": {description: The new table is in use., content: {application/json: {schema: {$ref: "#/components/schemas/Reloaded"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/reload/confirm:
    post:
      summary: Keep the config that waits to be confirmed.
      responses:
        "200": {description: It is kept., content: {application/json: {schema: {$ref: "#/components/schemas/Reloaded"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet:
    get:
      summary: The relays of the cluster.
      responses:
        "200": {$ref: "#/components/responses/Fleet"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: Take a silent relay off the list.
      parameters:
        - {name: name, in: query, required: true, description: Or its ID., schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/Fleet"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/apply:
    post:
      summary: Roll out a shared config. It goes on if the client goes away.
      parameters:
        - {name: dry_run, in: query, schema: {type: boolean}}
        - {$ref: "#/components/parameters/force"}
        - {name: watch, in: query, description: Seconds., schema: {type: integer, default: 30, maximum: 3600}}
        - {name: unended, in: query, description: The JSON was made from a file that has no final line end., schema: {type: boolean}}
      requestBody:
        required: true
        description: A config in TOML, or its domains, filters and limits in JSON, under the same keys.
        content: {application/toml: {schema: {type: string}}, application/json: {schema: {type: object}}}
      responses:
        "200": {$ref: "#/components/responses/Rollout"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/rollback:
    post:
      summary: "Roll out an earlier config, or on a relay that has no shared config, take one."
      parameters:
        - {name: revision, in: query, description: "By default the one before, and each time one further back.", schema: {type: integer}}
        - {name: dry_run, in: query, schema: {type: boolean}}
        - {$ref: "#/components/parameters/force"}
        - {name: watch, in: query, description: Seconds., schema: {type: integer, default: 0, maximum: 3600}}
      responses:
        "200": {$ref: "#/components/responses/Rollout"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/history:
    get:
      summary: The last rollouts that were applied or rolled back, the newest first.
      responses:
        "200": {description: The rollouts., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Rollout"}}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/config:
    get:
      summary: "The shared config, or on a relay that has none, the same part of its own."
      parameters:
        - {name: revision, in: query, description: By default the current., schema: {type: integer}}
      responses:
        "200": {description: "Its domains, filters and limits, under the keys of config.md.", content: {application/json: {schema: {type: object}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/drain:
    post:
      summary: Withdraw the routes.
      parameters:
        - {name: hold, in: query, description: Stay drained across restarts., schema: {type: boolean}}
        - {name: dry_run, in: query, schema: {type: boolean}}
        - {$ref: "#/components/parameters/force"}
      responses:
        "200": {$ref: "#/components/responses/Health"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: Announce them again.
      responses:
        "200": {$ref: "#/components/responses/Health"}
  /v1/blocks:
    get:
      summary: The subscribers who are blocked.
      responses:
        "200": {description: The blocks., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Override"}}}}}
    post:
      summary: Block some subscribers, all or none. It is on disk and in force before the answer.
      parameters:
        - {name: subscriber, in: query, description: As a query of /v1/lookup. Each line of the body may name another., schema: {type: string}}
        - {name: seconds, in: query, description: "Without it, the block has no end.", schema: {type: integer}}
        - {name: reason, in: query, schema: {type: string, maxLength: 256}}
        - {name: local, in: query, description: "Only at this relay, and not on its whole cluster.", schema: {type: boolean}}
      responses:
        "200": {$ref: "#/components/responses/Overridden"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: End the blocks of some subscribers, who are named in the same way.
      parameters:
        - {name: subscriber, in: query, schema: {type: string}}
        - {name: local, in: query, description: Refuse if the block is the whole cluster's., schema: {type: boolean}}
      responses:
        "200": {$ref: "#/components/responses/Overridden"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/domains:
    get:
      summary: How each domain gives out addresses and ports. A field means what the config's key of that name does.
      responses:
        "200":
          description: The domains, without their bindings.
          content:
            application/json:
              schema:
                type: object
                properties:
                  started: {type: string, format: date-time, description: When the relay and its counters started.}
                  domains:
                    type: array
                    items:
                      type: object
                      properties:
                        name: {type: string}
                        mode: {type: string}
                        dmr: {type: string}
                        br_address: {type: string}
                        psid_offset: {type: integer}
                        mtu: {type: integer}
                        link_mtu: {type: integer, description: Of the access side.}
                        hairpin: {type: boolean}
                        icmp_on_drop: {type: boolean}
                        rules:
                          type: array
                          description: Only of MAP-T and MAP-E.
                          items:
                            type: object
                            properties:
                              ipv4_prefix: {type: string}
                              ipv6_prefix: {type: string}
                              ea_length: {type: integer}
                              psid_offset: {type: integer}
                              psid: {type: integer}
                              psid_length: {type: integer}
  /v1/limits:
    get:
      summary: The subscribers who have a rate of their own.
      responses:
        "200": {description: The limits., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Override"}}}}}
    post:
      summary: Give some subscribers a rate, all or none. It is on disk and in force before the answer.
      parameters:
        - {name: subscriber, in: query, description: As a query of /v1/lookup. Each line of the body may name another., schema: {type: string}}
        - {name: rate, in: query, required: true, description: "Bits a second, such as 10M.", schema: {type: string}}
        - {name: seconds, in: query, description: "Without it, the limit has no end.", schema: {type: integer}}
        - {name: reason, in: query, schema: {type: string, maxLength: 256}}
        - {name: local, in: query, description: "Only at this relay, and not on its whole cluster.", schema: {type: boolean}}
      responses:
        "200": {$ref: "#/components/responses/Overridden"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: End the limits of some subscribers, who are named in the same way.
      parameters:
        - {name: subscriber, in: query, schema: {type: string}}
        - {name: local, in: query, description: End only this relay's own limit., schema: {type: boolean}}
      responses:
        "200": {$ref: "#/components/responses/Overridden"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/floods:
    get:
      summary: The subscribers who stay far over their rate, the largest flood first.
      responses:
        "200": {description: The floods., content: {application/json: {schema: {$ref: "#/components/schemas/Floods"}}}}
  /v1/rate:
    get:
      summary: Who holds an address and port, and the rate that its limit or its domain holds it to.
      parameters:
        - {name: query, in: query, required: true, schema: {type: string}, example: "192.0.2.18:1232"}
      responses:
        "200":
          description: The subscriber and its rate, which is 0 if it has none.
          content:
            application/json:
              schema:
                type: object
                properties:
                  subscriber: {type: string}
                  psid: {type: integer}
                  psid_length: {type: integer}
                  bits_per_second: {type: integer}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/top/ports:
    get:
      summary: Count the ports that subscribers send from. A count that joins another answers for the time since that began.
      parameters:
        - {name: seconds, in: query, schema: {type: integer, default: 10, minimum: 1, maximum: 600}}
        - {name: count, in: query, schema: {type: integer, default: 10, minimum: 1, maximum: 1000}}
        - {name: fleet, in: query, description: Of all the relays of the cluster., schema: {type: boolean}}
      responses:
        "200":
          description: Two lists, each with the fullest first.
          content:
            application/json:
              schema:
                type: object
                properties:
                  seconds: {type: number}
                  ports: {$ref: "#/components/schemas/PortUsers"}
                  first_range_only: {$ref: "#/components/schemas/PortUsers"}
                  missing: {type: array, items: {type: string}, description: What the count leaves out.}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/top:
    get:
      summary: The subscribers with the most traffic and the most drops, by sampling.
      parameters:
        - {name: seconds, in: query, schema: {type: integer, default: 2, minimum: 1, maximum: 600}}
        - {name: count, in: query, schema: {type: integer, default: 10, minimum: 1, maximum: 1000}}
        - {name: fleet, in: query, description: Of all the relays of the cluster., schema: {type: boolean}}
      responses:
        "200":
          description: Three lists, each with the highest first.
          content:
            application/json:
              schema:
                type: object
                properties:
                  seconds: {type: number}
                  senders: {$ref: "#/components/schemas/Talkers"}
                  receivers: {$ref: "#/components/schemas/Talkers"}
                  dropped: {$ref: "#/components/schemas/Talkers"}
                  missing: {type: array, items: {type: string}, description: Why some relays of the fleet are left out.}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/trace:
    get:
      summary: The next frames that match.
      parameters:
        - {name: address, in: query, description: An address or prefix of either family., schema: {type: string}}
        - {name: port, in: query, schema: {type: integer, minimum: 1, maximum: 65535}}
        - {name: verdict, in: query, description: "forwarded, consumed, held, dropped, or a reason for a drop.", schema: {type: string}}
        - {name: count, in: query, schema: {type: integer, default: 10, minimum: 1, maximum: 10000}}
        - {name: seconds, in: query, schema: {type: integer, default: 60, minimum: 1, maximum: 3600}}
        - {name: fleet, in: query, description: "Of all the relays of the cluster. A header Softwired-Left-Out names each that takes no part.", schema: {type: boolean}}
      responses:
        "200": {description: One event a line., content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/bindings:
    get:
      summary: The bindings that match, those of the config too, streamed in the order of their addresses and ports.
      parameters:
        - {name: domain, in: query, schema: {type: string}}
        - {name: ipv4, in: query, description: An address or prefix., schema: {type: string}}
        - {name: ipv6, in: query, description: An address or prefix., schema: {type: string}}
        - {name: source, in: query, schema: {type: string, enum: [config, api, import, dhcp]}}
        - {name: format, in: query, description: In CSV it is a backup., schema: {type: string, enum: [json, csv], default: json}}
      responses:
        "200":
          description: The bindings.
          content:
            application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Binding"}}}
            text/csv: {schema: {type: string}}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      summary: Add a binding. It is on disk and in use before the answer. Adding it again is harmless.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Binding"}}}}
      responses:
        "200": {description: The binding., content: {application/json: {schema: {$ref: "#/components/schemas/Added"}}}}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      summary: Remove a binding that was made at run time.
      parameters:
        - {name: domain, in: query, required: true, schema: {type: string}}
        - {name: ipv4, in: query, required: true, schema: {type: string}}
        - {name: psid, in: query, schema: {type: integer, default: 0}}
        - {name: psid_length, in: query, schema: {type: integer, default: 0}}
      responses:
        "200": {$ref: "#/components/responses/Binding"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/bindings/import:
    post:
      summary: Add all the bindings of a file, or none.
      parameters:
        - {name: domain, in: query, description: "Without it, each row names its own, as in a backup.", schema: {type: string}}
        - {name: replace, in: query, description: "Also remove the domain's bindings that the file lacks, but for leases and the config's.", schema: {type: boolean}}
        - {name: same_ipv6, in: query, description: "With replace: replace only the bindings whose IPv6 address is in the file.", schema: {type: boolean}}
        - {name: dry_run, in: query, schema: {type: boolean}}
        - {name: format, in: query, description: A list in JSON needs domain., schema: {type: string, enum: [csv, json], default: csv}}
        - {$ref: "#/components/parameters/force"}
      requestBody:
        required: true
        content: {text/csv: {schema: {type: string}}, application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Binding"}}}}
      responses:
        "200":
          description: What became of the rows.
          content:
            application/json:
              schema:
                type: object
                properties:
                  added: {type: integer}
                  removed: {type: integer}
                  already: {type: integer, description: Were there already.}
                  expired: {type: integer, description: Were leases that had run out.}
                  from_config: {type: integer, description: "Came from a config, and this relay's config lacks them."}
                  objections: {$ref: "#/components/schemas/Objections"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/bindings/reseed:
    post:
      summary: Make this relay's copy the truth, for a cluster whose etcd has lost changes.
      parameters:
        - {name: force, in: query, description: Although another relay has had a better copy., schema: {type: boolean}}
      responses:
        "200":
          description: How many bindings the cluster now has, how many of etcd's the copy lacked, and the file that has those.
          content: {application/json: {schema: {type: object, properties: {bindings: {type: integer}, replaced: {type: integer}, saved_to: {type: string}}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/subscriber:
    get:
      summary: All about one subscriber, from every relay. The status is 404 if nobody has that, and 409 if several have.
      parameters:
        - {name: query, in: query, required: true, description: "An address and port, a prefix, or a customer.", schema: {type: string}}
        - {name: seconds, in: query, description: Of the watch., schema: {type: integer, default: 3, maximum: 60}}
      responses:
        "200": {description: The subscriber., content: {application/json: {schema: {$ref: "#/components/schemas/Diagnosis"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/overview:
    get:
      summary: The relay's health, its floods, and its rates over the last hour.
      parameters:
        - {name: fleet, in: query, description: Of every relay of the cluster., schema: {type: boolean}}
      responses:
        "200": {description: The relays., content: {application/json: {schema: {$ref: "#/components/schemas/Overview"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/log:
    get:
      summary: The last 1,000 lines of the log, without the audit's.
      responses:
        "200": {description: "The lines, the oldest first.", content: {application/json: {schema: {type: array, items: {type: string}}}}}
  /v1/lookup:
    get:
      summary: Who holds an address and port, or what a prefix or a customer has. The status is 404 if nobody, and 410 if the history does not say.
      parameters:
        - {name: query, in: query, required: true, example: "192.0.2.18:1232", schema: {type: string}}
        - {name: at, in: query, description: A time in the past., example: "2026-12-22T21:03:00Z", schema: {type: string}}
      responses:
        "200": {description: The subscribers., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Subscriber"}}}}}
        default: {$ref: "#/components/responses/Refusal"}
    post:
      summary: Many questions about the past at once. It changes nothing.
      requestBody: {required: true, content: {text/csv: {schema: {type: string}, example: "192.0.2.18:1232,2026-12-22T21:03:00Z"}}}
      responses:
        "200":
          description: >-
            A row for each question, in order, with no header. The columns are the status that GET would give, the note or the refusal,
            at, domain, ipv6_prefix, ipv6_address, psid, psid_length and customer.
          content: {text/csv: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/lookup/span:
    get:
      summary: Every holder of an address and port in a span of time, or all that a prefix or a customer held.
      parameters:
        - {name: query, in: query, required: true, schema: {type: string}}
        - {name: from, in: query, required: true, schema: {type: string, format: date-time}}
        - {name: until, in: query, required: true, schema: {type: string, format: date-time}}
      responses:
        "200": {description: "The parts of the span, in order.", content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Tenure"}}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /healthz:
    get:
      summary: Whether the relay should get traffic. The status is 503 if it is unhealthy or draining.
      responses:
        "200": {$ref: "#/components/responses/Health"}
        "503": {$ref: "#/components/responses/Health"}
  /metrics:
    get:
      summary: The status, for Prometheus.
      responses:
        "200": {description: The metrics., content: {text/plain: {schema: {type: string}}}}
components:
  parameters:
    force: {name: force, in: query, description: "Go on in spite of any objection, as changing.md lists them. This is audited.", schema: {type: boolean}}
  responses:
    Health: {description: The relay's health., content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}}
    Binding: {description: The binding., content: {application/json: {schema: {$ref: "#/components/schemas/Binding"}}}}
    Overridden: {description: The first of the blocks or limits., content: {application/json: {schema: {$ref: "#/components/schemas/Overridden"}}}}
    Fleet: {description: The fleet., content: {application/json: {schema: {$ref: "#/components/schemas/Fleet"}}}}
    Rollout: {description: "A line for each phase. The last has the outcome, which may be a refusal.", content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Rollout"}}}}
    Refusal: {description: "400 bad input, 403 not allowed, 404 not found, 409 conflict, 413 too large, 422 bad config, 503 etcd away, 507 disk full.", content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}}
  schemas:
    Error:
      type: object
      properties:
        error: {type: string, description: "The place, the cause and the fix."}
    Health:
      type: object
      properties:
        healthy: {type: boolean}
        draining: {type: boolean}
        problems: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}, description: Faults that the relay forwards in spite of.}
    Reloaded:
      type: object
      properties:
        generation: {type: integer}
        changes: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}, description: Such as a filter that can never match.}
        untried:
          type: array
          description: In a dry run, what could not be tried, and a reload may yet fail on. Absent if there is nothing.
          items: {type: string}
        affected: {$ref: "#/components/schemas/Affected"}
        objections: {$ref: "#/components/schemas/Objections"}
        replayed: {$ref: "#/components/schemas/Replayed"}
        confirm_by: {type: string, format: date-time, description: "When the relay goes back, unless it is confirmed."}
    Affected:
      type: array
      description: For each rule, or each domain's bindings, how many subscribers are hit.
      items:
        type: object
        properties:
          domain: {type: string}
          rule: {type: integer}
          lose: {type: integer, description: Are left with no address.}
          change: {type: integer, description: "Get another address, other ports or another relay."}
          examples: {type: array, items: {type: string}, description: The prefixes of the first few.}
    Objections:
      type: array
      description: Why a dry run would be refused, or what force has set aside. Absent if there is nothing.
      items: {type: string}
    Replayed:
      type: object
      description: In a dry run, what the config makes of a sample of recent packets.
      properties:
        packets: {type: integer, description: Those that the running config forwards.}
        dropped: {type: object, additionalProperties: {type: integer}, description: "How many of those the new one drops, by the reason."}
    Pools:
      type: array
      description: Each prefix of ipv4_pools. It counts leases if the relay leases from it, and otherwise addresses.
      items:
        type: object
        properties: {domain: {type: string}, prefix: {type: string}, size: {type: integer}, in_use: {type: integer}, leases: {type: boolean}}
    Fleet:
      type: object
      properties:
        pools: {$ref: "#/components/schemas/Pools"}
        failover:
          type: object
          description: How the relays that serve would fare if the busiest failed. Absent if none serves.
          properties:
            busiest: {type: string}
            others: {type: integer}
            load: {type: number, description: "At most, of the worker that would then be the busiest."}
            link_load: {type: number}
            carried: {type: boolean}
        revision: {type: integer, description: Of the shared config; 0 if there is none.}
        rollout: {$ref: "#/components/schemas/Rollout"}
        relays:
          type: array
          description: Each as it last described itself.
          items:
            type: object
            properties:
              name: {type: string}
              id: {type: string}
              version: {type: string}
              silent: {type: boolean}
              healthy: {type: boolean, description: Never if it is silent.}
              drained: {type: boolean}
              load: {type: number, description: "Of its busiest worker, to within 0.05 and ten seconds."}
              link_load: {type: number, description: "The share of its links' speed that is in use, on the fuller side."}
              workers: {type: integer}
              fingerprint: {type: string}
              shared_config: {type: boolean}
              revision: {type: integer, description: Of the shared config that it runs and has stored; otherwise 0.}
              problems: {type: array, items: {type: string}}
              warnings: {type: integer}
              differences: {type: array, items: {type: string}, description: From the others' config to its own.}
    Rollout:
      type: object
      properties:
        id: {type: string}
        revision: {type: integer, description: That the config gets if it is applied.}
        by: {type: string}
        at: {type: string, format: date-time}
        dry_run: {type: boolean}
        force: {type: boolean}
        watch_seconds: {type: number}
        unended: {type: boolean}
        restores: {type: integer, description: The revision to which a rollback went.}
        objections: {$ref: "#/components/schemas/Objections"}
        replayed: {$ref: "#/components/schemas/Replayed"}
        phase: {type: string, enum: [uploading, preparing, watching, spreading, applied, unchanged, tried, refused, rolled_back]}
        canary: {type: string, description: The relay that takes it first.}
        reason: {type: string, description: Why it was refused or rolled back.}
        changes: {type: array, nullable: true, items: {type: string}}
        affected: {$ref: "#/components/schemas/Affected"}
        warnings: {type: array, nullable: true, items: {type: string}}
    Override:
      type: object
      description: A block or a limit.
      properties: &override
        action: {type: string, enum: [block, limit]}
        subscriber: {type: string, description: Its prefix on the access network.}
        bits_per_second: {type: integer, description: Only of a limit.}
        since: {type: string, format: date-time}
        until: {type: string, format: date-time, description: Left out if it has no end.}
        by: {type: string}
        reason: {type: string}
        version: {type: integer, description: Only if it is the whole cluster's. It rises with each change.}
    Overridden:
      type: object
      properties:
        <<: *override
        count: {type: integer, description: How many overrides the request made or ended.}
        warning: {type: string, description: Only if etcd has not taken the change yet.}
    Floods:
      type: array
      items:
        type: object
        properties:
          subscriber: {type: string, description: Its prefix on the access network.}
          domain: {type: string}
          address: {type: string, description: Its prefix on the internet.}
          psid: {type: integer}
          psid_length: {type: integer}
          ports: {type: array, items: {type: array, items: {type: integer}}, description: Of a shared address. The status leaves them out.}
          direction: {type: string, enum: [down, up]}
          since: {type: string, format: date-time}
          bits_per_second: {type: integer, description: The subscriber's rate.}
          dropped: {$ref: "#/components/schemas/Speed"}
          made_of:
            type: array
            items:
              type: object
              properties:
                protocol: {type: string, enum: [tcp, udp, icmp, other]}
                remote_port: {type: integer, description: Only if many packets have the same.}
                remote: {type: string, description: "The other end's address, if most packets have the same."}
                fragments: {type: boolean}
                length: {type: integer}
                share: {type: number}
    PortUsers:
      type: array
      items:
        type: object
        properties:
          ipv6_prefix: {type: string}
          domain: {type: string}
          address: {type: string}
          psid: {type: integer}
          in_use: {type: integer}
          of: {type: integer}
          estimated: {type: boolean, description: Only a sample of its ports was counted.}
          first_range_only: {type: boolean}
          seen: {type: string, description: Only between relays.}
          weight: {type: number, description: Only between relays.}
    Talkers:
      type: array
      items:
        type: object
        properties:
          subscriber: {type: string, description: Its prefix on the access network.}
          domain: {type: string, description: Empty if the sender is no subscriber.}
          address: {type: string}
          psid: {type: integer}
          up: {$ref: "#/components/schemas/Speed"}
          down: {$ref: "#/components/schemas/Speed"}
          drops_per_second: {type: number}
          relay: {type: string, description: "For the whole fleet, the names of those that saw it."}
    Speed:
      type: object
      properties: {packets_per_second: {type: number}, bits_per_second: {type: number}}
    Status:
      type: object
      description: received is the sum of forwarded, consumed, held and all of dropped. Rates cover the last second or two.
      properties:
        version: {type: string}
        uptime_seconds: {type: number}
        generation: {type: integer, description: Rises with each new table.}
        healthy: {type: boolean}
        draining: {type: boolean}
        problems: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}, description: Faults that the relay forwards in spite of.}
        faults: {type: array, items: {type: string}, description: "The kinds of those warnings that have one, as operations.md lists them."}
        config: {type: string, description: The path of the config file.}
        fingerprint: {type: string, description: The same on two relays exactly if their configs map and filter alike.}
        drain_held: {type: boolean}
        pools: {$ref: "#/components/schemas/Pools"}
        dhcp:
          type: object
          description: Messages since the start.
          properties: {requests: {type: integer}, offers: {type: integer}, acks: {type: integer}, naks: {type: integer}, declines: {type: integer}, dropped: {type: integer}}
        received: {type: integer}
        forwarded: {type: integer}
        consumed: {type: integer}
        held: {type: integer}
        dropped: {type: object, additionalProperties: {type: integer}}
        rates:
          type: object
          properties: {received: {type: number}, forwarded: {type: number}, dropped: {type: number}}
        ports: {type: array, items: {$ref: "#/components/schemas/Port"}}
        workers: {type: array, items: {$ref: "#/components/schemas/Worker"}}
        domains: {type: array, items: {$ref: "#/components/schemas/Domain"}}
        rules:
          type: array
          description: The first 1,024 of the config.
          items:
            type: object
            properties:
              domain: {type: string}
              rule: {type: integer}
              prefix: {type: string}
              down: {$ref: "#/components/schemas/Traffic"}
              up: {$ref: "#/components/schemas/Traffic"}
              dropped: {type: integer}
        filters:
          type: array
          items:
            type: object
            properties: {name: {type: string}, packets: {type: integer}, bytes: {type: integer}, dropped: {type: integer}}
        blocks: {type: array, items: {$ref: "#/components/schemas/Override"}}
        limits: {type: integer, description: How many subscribers have a rate of their own.}
        floods:
          type: object
          properties:
            worst: {$ref: "#/components/schemas/Floods"}
            counts:
              type: array
              items: {type: object, properties: {direction: {type: string}, protocol: {type: string}, count: {type: integer}}}
        buffers: {$ref: "#/components/schemas/Usage"}
        fragments: {$ref: "#/components/schemas/Usage"}
        reloads:
          type: object
          properties: {succeeded: {type: integer}, failed: {type: integer}, last_error: {type: string}, confirm_by: {type: string, format: date-time}}
        cluster:
          type: object
          description: Only with a cluster.
          properties:
            connected: {type: boolean}
            problem: {type: string}
            revision: {type: integer, description: "etcd's revision of the last change in this relay's copy."}
            name: {type: string}
            config_revision: {type: integer, description: Of the shared config that it runs and has stored; otherwise 0.}
            relays:
              type: object
              description: How many the fleet has. All are 0 while etcd is away.
              properties: {serving: {type: integer}, drained: {type: integer}, unhealthy: {type: integer}, silent: {type: integer}}
    Port:
      type: object
      description: A link. Links that share a device each show its counters.
      properties:
        name: {type: string}
        device: {type: string}
        driver: {type: string}
        mac: {type: string}
        vlan: {type: integer}
        up: {type: boolean}
        mbps: {type: integer}
        missed: {type: integer}
        no_buffer: {type: integer}
        rx_errors: {type: integer}
        tx_errors: {type: integer}
        gateways:
          type: array
          items:
            type: object
            properties: {address: {type: string}, mac: {type: string}, alive: {type: boolean}}
        carries: {type: array, items: {type: string, enum: [internet, access]}}
        bond: {type: string}
        members:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              up: {type: boolean}
              active: {type: boolean}
              mbps: {type: integer}
              problem: {type: string, description: Why the member is out of service, if that is more than a link that is down.}
        problem: {type: string, description: Why the device is out of service; empty if it is not.}
        driver_stats: {type: object, additionalProperties: {type: integer}, description: The driver's own statistics that are not zero.}
    Worker:
      type: object
      properties:
        lcore: {type: integer}
        stuck: {type: boolean}
        received: {type: integer}
        load: {type: number, description: The share of its time spent on frames.}
        handed_off: {type: integer, description: "Fragments that it passed to another worker, which counts them as received."}
        busy_seconds: {type: number}
        longest_gap_seconds: {type: number}
        pauses: {type: integer, description: Gaps between two polls of more than 300 microseconds.}
        overloaded_seconds: {type: number, description: For how long frames came faster than it took them.}
    Domain:
      type: object
      properties:
        name: {type: string}
        mode: {type: string}
        rules: {type: integer}
        bindings: {type: integer}
        down: {$ref: "#/components/schemas/Traffic"}
        up: {$ref: "#/components/schemas/Traffic"}
        dropped: {type: object, additionalProperties: {type: integer}}
    Traffic:
      type: object
      properties: {packets: {type: integer}, bytes: {type: integer}, packets_per_second: {type: number}, bits_per_second: {type: number}}
    Usage:
      type: object
      properties: {in_use: {type: integer}, total: {type: integer}}
    Event:
      type: object
      properties:
        time: {type: string, format: date-time}
        in: {$ref: "#/components/schemas/Packet"}
        verdict: {type: string}
        dropped: {type: boolean}
        domain: {type: string}
        rule: {type: integer}
        filter: {type: string, description: The one that matched.}
        relay: {type: string, description: Only for the whole fleet.}
        why: {type: array, items: {type: string}, description: Sentences that explain a drop.}
        out: {type: array, items: {$ref: "#/components/schemas/Packet"}}
    Packet:
      type: object
      properties: {port: {type: string}, summary: {type: string}, frame: {type: string, format: byte}}
    Binding:
      type: object
      required: [domain, ipv4, ipv6]
      properties: &binding
        domain: {type: string}
        ipv4: {type: string}
        psid: {type: integer}
        psid_length: {type: integer}
        ipv6: {type: string}
        br_address: {type: string, description: Empty for the domain's own.}
        source: {type: string, readOnly: true}
        expires: {type: string, format: date-time, nullable: true, readOnly: true}
        client: {type: string, description: "Of a lease: hashes that stand for its DHCP client."}
        customer: {type: string, description: "The operator's own name for it, of at most 128 bytes."}
    Added:
      type: object
      properties:
        <<: *binding
        warning: {type: string, description: Such as that the relay will not announce the address.}
    Subscriber:
      type: object
      description: As lookup --json prints it. What the mode does not have is left out.
      properties: &holder
        query: {type: string}
        domain: {type: string}
        mode: {type: string}
        rule: {type: integer}
        ipv4: {type: string}
        ipv4_prefix: {type: string, description: If it has more than one address.}
        ipv6_prefix: {type: string}
        ipv6_address: {type: string}
        tunnel_endpoint: {type: string}
        psid: {type: integer}
        psid_length: {type: integer}
        port_count: {type: integer}
        ports: {type: array, description: Pairs of first and last., items: {type: array, items: {type: integer}}}
        customer: {type: string, description: The operator's own name for a binding.}
        holder_customer: {type: string, description: Only the command lookup --sessions adds it.}
        source: {type: string, enum: [config, api, import, dhcp], description: Of a binding.}
        expires: {type: string, format: date-time, description: Of a lease.}
        blocked: {type: boolean, description: "Always false in an answer about the past, which has no overrides."}
        block: {$ref: "#/components/schemas/Override"}
        limit: {$ref: "#/components/schemas/Override"}
        also_ports:
          type: array
          description: In 4rd, the low ports that reach PSID 0 beside its set, as do protocols with no ports.
          items: {type: array, items: {type: integer}}
        at_least: {type: boolean, description: The subscriber may hold a shorter prefix around this one.}
        at: {type: string, description: The time that was asked about.}
        note: {type: string, description: Why an answer about the past needs care.}
        prefix_bits: {type: array, items: {$ref: "#/components/schemas/Bits"}}
        port_bits: {type: array, items: {$ref: "#/components/schemas/Bits"}}
    Tenure:
      type: object
      description: It has a holder's fields only if somebody held it.
      properties:
        <<: *holder
        from: {type: string, format: date-time}
        until: {type: string, format: date-time}
        status: {type: string, enum: [found, shared, nobody, unknown]}
    Diagnosis:
      type: object
      properties:
        <<: *holder
        nobody: {type: string, description: "Why it has no address, if it has none."}
        state: {type: string, enum: [unprovisioned, blocked, flooded, misconfigured, unknown, silent, one_way, working]}
        verdict: {type: string, description: The state as a sentence. It is also the first of the advice.}
        advice: {type: array, items: {type: string}}
        bits_per_second: {type: integer, description: "The rate that it is held to, if any."}
        seconds: {type: number, description: Of the watch.}
        forwarded: {type: object, description: Packets during the watch., properties: {up: {type: integer}, down: {type: integer}}}
        relays:
          type: array
          items:
            type: object
            properties: {name: {type: string}, up: {type: integer}, down: {type: integer}, arrived: {type: integer, description: From the subscriber.}}
        missing: {type: array, items: {type: string}, description: Why some relays of the fleet are left out.}
        ports_in_use: {type: array, items: {type: integer}, description: That it sent from during the watch.}
        floods: {$ref: "#/components/schemas/Floods"}
        drops: {$ref: "#/components/schemas/Drops"}
        address_drops: {$ref: "#/components/schemas/Drops"}
    Drops:
      type: array
      description: One for each relay, reason and direction, the newest first. In address_drops are those for a port of its address that nobody holds.
      items:
        type: object
        properties:
          time: {type: string, format: date-time, description: Of the last.}
          since: {type: string, format: date-time}
          relay: {type: string}
          reason: {type: string}
          direction: {type: string, enum: [down, up]}
          count: {type: integer}
          filter: {type: string}
          for_nobody: {type: boolean, description: "The subscriber sent it rightly, to an address and port of ours that nobody holds."}
          headers: {type: array, items: {type: string}}
          why: {type: array, items: {type: string}}
    Overview:
      type: object
      properties:
        missing: {type: array, items: {type: string}, description: Why some relays of the fleet are left out.}
        relays:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              version: {type: string}
              healthy: {type: boolean}
              draining: {type: boolean}
              problems: {type: array, items: {type: string}}
              warnings: {type: array, items: {type: string}}
              load: {type: number}
              floods: {$ref: "#/components/schemas/Floods"}
              pools: {$ref: "#/components/schemas/Pools"}
              hour:
                type: array
                description: Frames and bits a second, for each ten seconds, the oldest first.
                items:
                  type: object
                  properties:
                    seconds_ago: {type: number}
                    received: {type: number}
                    forwarded: {type: number}
                    dropped: {type: number}
                    down_bits_per_second: {type: number}
                    up_bits_per_second: {type: number}
                    reasons: {type: object, additionalProperties: {type: number}}
    Bits:
      type: object
      properties: {name: {type: string}, value: {type: string}}
