openapi: 3.1.0
info:
  title: veilsum
  description: One of a federation's servers. It stores coded shards and answers with partial aggregates. The calls tagged `rounds` are enough to run the paper's scheme by hand. Get a token with `veilsum token`.
  license:
    name: Apache-2.0
    identifier: Apache-2.0
  version: 0.1.0
servers:
- url: .
  description: The server that sent this file, under any path prefix.
paths:
  /federation:
    get:
      tags:
      - roster
      summary: Get the federation file
      description: A newcomer cannot mint a token yet, so it shows its key and a signature instead.
      operationId: get_file
      parameters:
      - name: fingerprint
        in: query
        description: The fingerprint that the file must have.
        required: true
        schema:
          type: string
      - name: key
        in: query
        description: The caller's public key.
        required: true
        schema:
          type: string
      - name: signature
        in: query
        description: That key's signature of the fingerprint, in base64url.
        required: true
        schema:
          type: string
      responses:
        '200':
          description: The file.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/FederationFile'
              example:
                file: |-
                  format = 2
                  …
                server: server-1
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '503':
          $ref: '#/components/responses/unavailable'
  /healthz:
    get:
      tags:
      - operations
      summary: Check that the process is alive
      operationId: healthz
      responses:
        '200':
          description: Alive.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Health'
              example:
                federation_file: 9f2c41d07be35a68c1d4e0f7a2b39c55
                newest_format: 2
                server: server-1
                time: 1800000000
        '503':
          $ref: '#/components/responses/unavailable'
  /readyz:
    get:
      tags:
      - operations
      summary: Check that the server can take traffic
      description: Fails while it is draining, cannot read or write its database, or has a full disk.
      operationId: readyz
      responses:
        '200':
          description: Ready.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Health'
              example:
                federation_file: 9f2c41d07be35a68c1d4e0f7a2b39c55
                newest_format: 2
                server: server-1
                time: 1800000000
        '503':
          $ref: '#/components/responses/unavailable'
  /v1/activity:
    get:
      tags:
      - operations
      summary: List recent rounds
      description: |-
        A client gets the newest rounds whose cohort it is in, and an observer gets all. The list has
        at most five rounds of one creator that nobody else has come to, and ends before its cohorts
        pass 10,000 members in all. Times are milliseconds since 1970, by this server's clock.
      operationId: get_activity
      parameters:
      - name: limit
        in: query
        description: The most rounds to list. The default is 20, and more than 200 counts as 200.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      responses:
        '200':
          description: Who did what and when.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Activity'
              example:
                federation_file: 9f2c41d07be35a68c1d4e0f7a2b39c55
                has_room: true
                now_ms: 1800000009000
                rounds:
                - created_ms: 1800000000000
                  has_range_round: false
                  id: 1109ea1e-acaa-5e85-9550-7a675367f993
                  members:
                  - joined_ms: 1800000000020
                    name: client-1
                  - name: client-2
                  min_clients: 2
                  name_id: a46fa0b6-7378-576e-a126-cf747dac2ab3
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/batch:
    post:
      tags:
      - rounds
      summary: Make several requests at once
      description: |-
        The body has up to 8 requests to the other routes under `/v1/`, of which one may be a long poll. Each
        is a `RequestHead` on one line, and then its body. They run in order, each as if it had come by
        itself. The batch ends early after a request that is refused, after a poll of `/notices` that
        brings fewer than it wants, and once the answers have passed 64 KiB, or 1 KiB before a poll. What
        was stored stays stored.
      operationId: post_batch
      requestBody:
        content:
          application/octet-stream:
            schema:
              $ref: '#/components/schemas/Messages'
            example: |
              {"method":"GET","path":"/v1/server","length":0}
        required: true
      responses:
        '200':
          description: For each request that has run, an `AnswerHead` on one line and then its body.
          content:
            application/octet-stream:
              schema:
                $ref: '#/components/schemas/Messages'
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '408':
          $ref: '#/components/responses/slow-body'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/names/{name}/absences:
    get:
      tags:
      - records
      summary: Wait for refusals and declines
      description: |-
        A long poll over each client's latest notice under one name. Every answer has the whole list,
        including notices that a later declaration has cancelled. Any client on the roster may read it.
      operationId: get_absences
      parameters:
      - name: name
        in: path
        description: The `name` in the specs.
        required: true
        schema:
          type: string
          format: uuid
        example: 6b583e2c-60d6-5f44-b7ba-a5e78566fe38
      - name: after
        in: query
        description: The `next` of the previous answer, or 0 for the start.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: wait
        in: query
        description: Seconds to wait for the list to change. More than 30 counts as 30.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      responses:
        '200':
          description: The list, changed or not.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/AbsenceList'
              example:
                next: 7
                notices:
                - kind: refused
                  number: 1
                  reason: ''
                  sender: client-1
                  signature: c2lnbmF0dXJl
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
    post:
      tags:
      - records
      summary: Refuse or decline
      description: |-
        Stores the caller's own notice in place of its last under this name, unless that has as high a
        number. It creates no round. A notice is kept for as long as a round is, and a client's newest
        1,000 are kept.
      operationId: post_absence
      parameters:
      - name: name
        in: path
        description: The `name` in the specs.
        required: true
        schema:
          type: string
          format: uuid
        example: 6b583e2c-60d6-5f44-b7ba-a5e78566fe38
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/SignedAbsence'
            example:
              kind: declined
              number: 1
              reason: no new data
              sender: client-1
              signature: c2lnbmF0dXJl
        required: true
      responses:
        '200':
          description: One with as high a number was there.
        '201':
          description: It is new.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '408':
          $ref: '#/components/responses/slow-body'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/names/{name}/declarations:
    get:
      tags:
      - records
      summary: Wait for declarations
      description: |-
        A long poll over each client's latest `declared` record under one name, which leads from the
        name to its rounds. It lists only those for rounds whose cohort the caller is in.
      operationId: get_declarations
      parameters:
      - name: name
        in: path
        description: The `name` in the specs.
        required: true
        schema:
          type: string
          format: uuid
        example: 6b583e2c-60d6-5f44-b7ba-a5e78566fe38
      - name: after
        in: query
        description: The `next` of the previous answer, or 0 for the start.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: wait
        in: query
        description: Seconds to wait if there is nothing yet. More than 30 counts as 30.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: want
        in: query
        description: Within that wait, hold notices back until there are this many, for 5 ms each and from 0.1 to 1 s.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      responses:
        '200':
          description: What is new; nothing if the wait ran out.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Feed'
              example:
                next: 1
                notices:
                - body: AAAAAX1ESECdwBHRskVf/c50+tI=
                  kind: declared
                  sender: client-1
                  signature: c2lnbmF0dXJl
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '410':
          $ref: '#/components/responses/expired'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/roster:
    get:
      tags:
      - roster
      summary: List changes of the roster
      description: Observers may read it too. A key that was removed or replaced sees the changes up to that one.
      operationId: get_roster
      parameters:
      - name: from
        in: query
        description: The fingerprint of the caller's file, to get the approved changes since.
        required: false
        schema:
          type: string
      responses:
        '200':
          description: The changes, proposals and revocations.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/RosterState'
              example:
                fingerprint: 9f2c41d07be35a68c1d4e0f7a2b39c55
                proposals: []
                revocations: []
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/roster/proposals:
    post:
      tags:
      - roster
      summary: Propose a change, or pass on answers to one
      description: |-
        The server adds the genuine answers to those that it has. It takes the new roster once every
        client whose name and key stay has approved. A client may have four open proposals.
      operationId: post_proposal
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/RosterProposal'
            example:
              approvals: {}
              change:
                clients:
                  client-4: null
                colluding_clients: null
                dequantise: true
                from: 9f2c41d07be35a68c1d4e0f7a2b39c55
                min_clients: 3
                nonce: bm9uY2Ugb2YgMTYgYnl0ZQ
                observers: {}
                proposer: client-1
              rejections: {}
              signature: c2lnbmF0dXJl
        required: true
      responses:
        '200':
          description: All of it was there.
        '201':
          description: The proposal or an answer is new.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '408':
          $ref: '#/components/responses/slow-body'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/roster/revocations:
    post:
      tags:
      - roster
      summary: Revoke a key
      description: The server refuses that key from then on. Anyone on the roster may pass a revocation on.
      operationId: post_revocation
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Revocation'
            example:
              public_key: veilsum-public-1-…
              signature: c2lnbmF0dXJl
        required: true
      responses:
        '200':
          description: The key was revoked before.
        '201':
          description: It is new.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '408':
          $ref: '#/components/responses/slow-body'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/rounds:
    get:
      tags:
      - rounds
      summary: List the caller's open rounds
      description: These are the unfinished rounds that it has created at this server.
      operationId: get_open_rounds
      responses:
        '200':
          description: The list.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/OpenRounds'
              example:
                rounds:
                - age: 90
                  id: 7d444840-9dc0-11d1-b245-5ffdce74fad2
                  name: null
                  reserved_bytes: 9000
                  solo: true
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}:
    get:
      tags:
      - rounds
      summary: Read a round's spec
      operationId: get_round
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      responses:
        '200':
          description: The spec.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/RoundSpec'
              example:
                clients:
                - client-1
                - client-2
                field: m31
                shard_length: 2
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '410':
          $ref: '#/components/responses/expired'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
    put:
      tags:
      - rounds
      summary: Create a round
      description: 'There is no leader: every client sends the same spec to every server.'
      operationId: put_round
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      - name: name
        in: query
        description: |-
          The round's name in the clear, for `GET /v1/activity`. It is ignored unless it gives the id
          of the round's name. Clients send it only if their federation file has an observer.
        required: false
        schema:
          type: string
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/RoundSpec'
            example:
              clients:
              - client-1
              - client-2
              field: m31
              shard_length: 2
        required: true
      responses:
        '200':
          description: It exists with this spec.
        '201':
          description: Created.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '409':
          $ref: '#/components/responses/spec-differs'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '429':
          $ref: '#/components/responses/too-many-rounds'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
    delete:
      tags:
      - rounds
      summary: Withdraw a round
      description: |-
        Its creator may do so until another client sends its spec, a record or a part. The round's id
        and its name can then be used again.
      operationId: delete_round
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      responses:
        '200':
          description: Withdrawn.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '409':
          $ref: '#/components/responses/round-in-use'
        '410':
          $ref: '#/components/responses/expired'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/aggregates:
    post:
      tags:
      - rounds
      summary: Get a weighted sum of shards
      description: The answer is binary unless `Accept` prefers `application/json`.
      operationId: post_aggregate
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/AggregateRequest'
            example:
              part: 0
              terms:
              - clients:
                - client-1
                weight: 1
        required: true
      responses:
        '200':
          description: Σ weight · Σ shards.
          content:
            application/json:
              schema:
                type: array
                items:
                  $ref: '#/components/schemas/Symbol'
              example:
              - '17'
              - '42'
            application/octet-stream:
              schema:
                $ref: '#/components/schemas/PackedSymbols'
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '409':
          $ref: '#/components/responses/missing-shard'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/decisions/{decision}/accept:
    post:
      tags:
      - ballots
      summary: Propose a set
      description: Granted unless this server has promised a higher ballot.
      operationId: accept
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      - name: decision
        in: path
        description: Which of the round's two sets is being decided.
        required: true
        schema:
          type: string
          description: One of a round's two decisions.
          enum:
          - joined
          - uploaded
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/SignedProposal'
            example:
              counter: 1
              members: Aw==
              proposer: client-1
              signature: c2lnbmF0dXJl
        required: true
      responses:
        '200':
          description: The vote, which is on disk.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Vote'
              example:
                granted: false
                state:
                  accepted: null
                  promised:
                    client: client-2
                    counter: 2
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/rounds/{round}/decisions/{decision}/prepare:
    post:
      tags:
      - ballots
      summary: Open a ballot
      description: Granted if the ballot is above every one this server has promised.
      operationId: prepare
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      - name: decision
        in: path
        description: Which of the round's two sets is being decided.
        required: true
        schema:
          type: string
          description: One of a round's two decisions.
          enum:
          - joined
          - uploaded
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Prepare'
            example:
              counter: 1
        required: true
      responses:
        '200':
          description: The vote, which is on disk.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Vote'
              example:
                granted: true
                state:
                  accepted: null
                  promised:
                    client: client-1
                    counter: 1
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/rounds/{round}/notices:
    get:
      tags:
      - records
      summary: Wait for notices
      description: A long poll over every record but `declared`, `join` and `done`.
      operationId: get_notices
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      - name: after
        in: query
        description: The `next` of the previous answer, or 0 for the start.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: wait
        in: query
        description: Seconds to wait if there is nothing yet. More than 30 counts as 30.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: want
        in: query
        description: Within that wait, hold notices back until there are this many, for 5 ms each and from 0.1 to 1 s.
        required: false
        schema:
          type: integer
          format: int32
          minimum: 0
      - name: complaints
        in: query
        description: List `complaint` notices too. Clients of earlier releases cannot read those.
        required: false
        schema:
          type: boolean
      - name: kind
        in: query
        description: Count only notices of this kind towards `want`. One of a later phase also ends the wait.
        required: false
        schema:
          type: string
          description: What a record says.
          enum:
          - declared
          - join
          - complaint
          - joined
          - decided-joined
          - uploaded
          - decided-uploaded
          - confirmed
          - shares
          - done
      responses:
        '200':
          description: What is new; nothing if the wait ran out.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Feed'
              example:
                next: 3
                notices:
                - body: ''
                  kind: uploaded
                  sender: client-1
                  signature: c2lnbmF0dXJl
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '410':
          $ref: '#/components/responses/expired'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/records:
    post:
      tags:
      - records
      summary: Post records
      description: |-
        Records are write-once. Any cohort member may pass on another's notice; `declared`, `join` and
        `shares` come only from their sender. A `decided-` notice must have the body of the first of its
        kind. In protocol 2, its signer may post it only after the notices that it counts. Only rounds of
        protocol 2 have `complaint`, `confirmed` and `declared`. The last replaces its sender's earlier one
        under the round's name, unless that has a higher number.
      operationId: post_records
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Records'
            example:
              records:
              - body: ''
                kind: uploaded
                sender: client-1
                signature: c2lnbmF0dXJl
        required: true
      responses:
        '200':
          description: All were there.
        '201':
          description: At least one is new.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '409':
          $ref: '#/components/responses/already-written'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/rounds/{round}/records/lookup:
    post:
      tags:
      - records
      summary: Read records by sender
      operationId: look_up_records
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/Lookup'
            example:
              kind: join
              senders:
              - client-1
              - client-2
        required: true
      responses:
        '200':
          description: Those that this server holds.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Records'
              example:
                records: []
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/records/share-sum:
    post:
      tags:
      - records
      summary: Get a weighted sum of shares
      description: In protocol 2, a reader opens and checks this as it would one client's blinded shares.
      operationId: sum_shares
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      requestBody:
        content:
          application/json:
            schema:
              $ref: '#/components/schemas/ShareSumRequest'
            example:
              terms:
              - sender: client-1
                weight: 2
        required: true
      responses:
        '200':
          description: Σ weight · body, in 8 bytes a symbol.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/ShareSum'
              example:
                sum: KgAAAAAAAAA=
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '409':
          $ref: '#/components/responses/missing-shard'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/report:
    get:
      tags:
      - rounds
      summary: See whose shards arrived
      operationId: get_report
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      responses:
        '200':
          description: The reception report.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/Report'
              example:
                received:
                - client-1
                - client-2
                server: server-1
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '410':
          $ref: '#/components/responses/expired'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
  /v1/rounds/{round}/shards/{client}/{part}:
    put:
      tags:
      - rounds
      summary: Store one part of a shard
      description: Parts are write-once and may come in any order. Success means that the part is on disk.
      operationId: put_part
      parameters:
      - name: round
        in: path
        description: 'The round''s id: any UUID that its clients agree on.'
        required: true
        schema:
          type: string
          format: uuid
        example: 7d444840-9dc0-11d1-b245-5ffdce74fad2
      - name: client
        in: path
        description: 'Whose shard it is: the token''s own name.'
        required: true
        schema:
          type: string
        example: client-1
      - name: part
        in: path
        description: Counted from 0. A short shard is one part.
        required: true
        schema:
          type: integer
          format: int32
          minimum: 0
        example: 0
      requestBody:
        content:
          application/json:
            schema:
              type: array
              items:
                $ref: '#/components/schemas/Symbol'
            example:
            - 17
            - '42'
          application/octet-stream:
            schema:
              $ref: '#/components/schemas/PackedSymbols'
        required: true
      responses:
        '200':
          description: The same bytes were there.
        '201':
          description: Stored.
        '400':
          $ref: '#/components/responses/invalid'
        '401':
          $ref: '#/components/responses/unauthorized'
        '403':
          $ref: '#/components/responses/forbidden'
        '404':
          $ref: '#/components/responses/unknown-round'
        '408':
          $ref: '#/components/responses/slow-body'
        '409':
          $ref: '#/components/responses/already-written'
        '410':
          $ref: '#/components/responses/expired'
        '413':
          $ref: '#/components/responses/too-large'
        '415':
          $ref: '#/components/responses/media-type'
        '503':
          $ref: '#/components/responses/unavailable'
        '507':
          $ref: '#/components/responses/storage-full'
      security:
      - token: []
  /v1/server:
    get:
      tags:
      - operations
      summary: Try a token, and ask a server who it is
      operationId: get_server
      responses:
        '200':
          description: Its name and version.
          content:
            application/json:
              schema:
                $ref: '#/components/schemas/ServerInfo'
              example:
                server: server-1
                version: 0.1.0
        '401':
          $ref: '#/components/responses/unauthorized'
        '503':
          $ref: '#/components/responses/unavailable'
      security:
      - token: []
components:
  schemas:
    AbsenceActivity:
      type: object
      description: An absence notice without its reason.
      required:
      - kind
      - at_ms
      properties:
        at_ms:
          type: integer
          format: int64
          minimum: 0
        kind:
          $ref: '#/components/schemas/AbsenceKind'
    AbsenceKind:
      type: string
      description: A client that has `refused` its own input may call again. One that has `declined` will not come.
      enum:
      - refused
      - declined
    AbsenceList:
      type: object
      description: Each client's latest absence notice under a name.
      required:
      - next
      - notices
      properties:
        next:
          type: integer
          format: int32
          description: Pass this as `after` in the next call. It is 0 for an empty list.
          minimum: 0
        notices:
          type: array
          items:
            $ref: '#/components/schemas/SignedAbsence'
    AcceptorState:
      type: object
      description: What a server remembers of one decision.
      required:
      - promised
      properties:
        accepted:
          oneOf:
          - $ref: '#/components/schemas/SignedProposal'
          - type: 'null'
        promised:
          $ref: '#/components/schemas/Ballot'
    Activity:
      type: object
      description: One server's account of its recent rounds.
      required:
      - now_ms
      - federation_file
      - has_room
      - rounds
      properties:
        federation_file:
          type: string
          description: The fingerprint of the roster that it uses.
        has_room:
          type: boolean
          description: False if its disk is full.
        now_ms:
          type: integer
          format: int64
          description: Its clock, in milliseconds since 1970.
          minimum: 0
        rounds:
          type: array
          items:
            $ref: '#/components/schemas/RoundActivity'
          description: The newest first.
    AggregateRequest:
      type: object
      description: Asks for Σ weight · Σ shards over one part.
      required:
      - part
      - terms
      properties:
        part:
          type: integer
          format: int32
          description: Counted from 0.
          minimum: 0
        terms:
          type: array
          items:
            $ref: '#/components/schemas/Term'
          maxItems: 1000
          minItems: 1
      additionalProperties: false
    AnswerHead:
      type: object
      description: The line before the body of each answer in a batch.
      required:
      - status
      - length
      properties:
        length:
          type: integer
          description: The body's length in bytes.
          minimum: 0
        status:
          type: integer
          format: int32
          description: The HTTP status.
          minimum: 0
        type:
          type:
          - string
          - 'null'
          description: The body's media type.
    Ballot:
      type: object
      description: A proposal's rank. Counter 0 is reserved for "everyone" and has no owner.
      required:
      - counter
      - client
      properties:
        client:
          type: string
          description: Breaks ties; empty when the counter is 0.
        counter:
          type: integer
          format: int32
          description: Compared first.
          minimum: 0
    Base64:
      type: string
      format: byte
      description: Bytes in standard base64, with padding.
    FederationFile:
      type: object
      description: A federation file for a newcomer.
      required:
      - server
      - file
      properties:
        file:
          type: string
          description: The file's text.
        server:
          type: string
          description: The name of the server that sends it.
    Feed:
      type: object
      description: What has arrived since a position in the feed.
      required:
      - next
      - notices
      properties:
        next:
          type: integer
          format: int32
          description: Pass this as `after` in the next call.
          minimum: 0
        notices:
          type: array
          items:
            $ref: '#/components/schemas/SignedRecord'
          description: In order of arrival. A `shares` record is listed with an empty body.
    Field:
      type: string
      description: The prime field a round computes in.
      enum:
      - m31
      - m61
    Health:
      type: object
      description: A sign of life.
      required:
      - server
      - time
      - federation_file
      properties:
        federation_file:
          type: string
          description: The hash of its federation file, without URLs and CAs.
        newest_format:
          type:
          - integer
          - 'null'
          format: int32
          description: The newest format and protocol that it can serve. Absent if that is 1.
          minimum: 0
        server:
          type: string
          description: The server's name.
        time:
          type: integer
          format: int64
          description: Its clock, in seconds since 1970.
          minimum: 0
    Kind:
      type: string
      description: What a record says.
      enum:
      - declared
      - join
      - complaint
      - joined
      - decided-joined
      - uploaded
      - decided-uploaded
      - confirmed
      - shares
      - done
    Lookup:
      type: object
      description: Asks for records by kind and sender.
      required:
      - kind
      - senders
      properties:
        kind:
          $ref: '#/components/schemas/Kind'
        own_box:
          type: boolean
          description: |-
            For joins in protocol 2: each body is cut down to the mask key, the leaf with the
            caller's box, and that leaf's path in the join's hash tree.
        senders:
          type: array
          items:
            type: string
          description: Up to 16, or 256 with `own_box`.
          maxItems: 256
      additionalProperties: false
    MemberActivity:
      type: object
      description: When the server stored each notice of one member.
      required:
      - name
      properties:
        absence:
          oneOf:
          - $ref: '#/components/schemas/AbsenceActivity'
            description: Its absence notice under the round's name, unless a declaration has cancelled that.
          - type: 'null'
        done_ms:
          type:
          - integer
          - 'null'
          format: int64
          minimum: 0
        joined_ms:
          type:
          - integer
          - 'null'
          format: int64
          minimum: 0
        measured_ms:
          type:
          - integer
          - 'null'
          format: int64
          description: Its `uploaded` notice in the range round.
          minimum: 0
        name:
          type: string
        uploaded_ms:
          type:
          - integer
          - 'null'
          format: int64
          minimum: 0
    Messages:
      type: string
      format: binary
      description: Messages, each of which is a line of JSON and then the number of bytes that the line gives.
    OpenRound:
      type: object
      description: A round that counts against its creator's limit on open rounds.
      required:
      - id
      - age
      - reserved_bytes
      - solo
      properties:
        age:
          type: integer
          format: int64
          description: The seconds since it was created.
          minimum: 0
        id:
          type: string
          format: uuid
        name:
          type:
          - string
          - 'null'
          format: uuid
          description: The id of its name, if its spec has one.
        reserved_bytes:
          type: integer
          format: int64
          description: What it counts against the storage cap.
          minimum: 0
        solo:
          type: boolean
          description: Whether no other client has come to it, so that it can be withdrawn.
    OpenRounds:
      type: object
      description: The unfinished rounds that the caller has created at one server.
      required:
      - rounds
      properties:
        rounds:
          type: array
          items:
            $ref: '#/components/schemas/OpenRound'
          description: The oldest first.
    PackedSymbols:
      type: string
      format: binary
      description: 'Symbols, little-endian: 4 bytes each in m31 and 8 in m61.'
    Prepare:
      type: object
      description: Opens the ballot (counter, caller).
      required:
      - counter
      properties:
        counter:
          type: integer
          format: int32
          minimum: 0
      additionalProperties: false
    Problem:
      type: object
      description: Why a request was refused (RFC 9457).
      required:
      - type
      - title
      - status
      - detail
      properties:
        detail:
          type: string
          description: The cause, and what to do next.
        status:
          type: integer
          format: int32
          description: The HTTP status.
          minimum: 0
        title:
          type: string
          description: The type in words.
        type:
          type: string
          description: A stable URN for programs to match.
    RangeLengths:
      type: object
      description: The shards of a range round.
      required:
      - shard_length
      - part_length
      properties:
        part_length:
          type: integer
          format: int32
          description: Symbols in each part but the last, up to 1 MiB of them.
          minimum: 1
        shard_length:
          type: integer
          format: int64
          description: Symbols in one shard.
          minimum: 1
      additionalProperties: false
    Records:
      type: object
      description: Several records.
      required:
      - records
      properties:
        records:
          type: array
          items:
            $ref: '#/components/schemas/SignedRecord'
          maxItems: 1000
      additionalProperties: false
    Report:
      type: object
      description: One server's column of the failure table.
      required:
      - server
      - received
      properties:
        received:
          type: array
          items:
            type: string
          description: The clients whose whole shard it holds.
        server:
          type: string
          description: The server's name.
    RequestHead:
      type: object
      description: The line before the body of each request in a batch.
      required:
      - method
      - path
      - length
      properties:
        length:
          type: integer
          description: The body's length in bytes.
          minimum: 0
        method:
          type: string
          description: '`GET`, `PUT` or `POST`.'
        path:
          type: string
          description: The path, which starts with `/v1/`, and any query.
        type:
          type:
          - string
          - 'null'
          description: The body's media type.
      additionalProperties: false
    Revocation:
      type: object
      description: A party's word that its own key must no longer be accepted.
      required:
      - public_key
      - signature
      properties:
        public_key:
          type: string
        signature:
          type: string
          description: That key's signature, in base64url.
      additionalProperties: false
    RosterChange:
      type: object
      description: The way from one roster to the next.
      required:
      - from
      - proposer
      - nonce
      - clients
      - observers
      - min_clients
      - dequantise
      properties:
        clients:
          type: object
          description: For each name, its new public key, or null if it is removed.
          additionalProperties:
            type:
            - string
            - 'null'
          propertyNames:
            type: string
        colluding_clients:
          type:
          - integer
          - 'null'
          format: int32
          minimum: 0
        dequantise:
          type: boolean
        from:
          type: string
          description: The fingerprint of the roster that it changes.
        min_clients:
          type: integer
          format: int32
          minimum: 0
        nonce:
          type: string
          description: 16 random bytes in base64url.
        observers:
          type: object
          description: The same for observers.
          additionalProperties:
            type:
            - string
            - 'null'
          propertyNames:
            type: string
        proposer:
          type: string
      additionalProperties: false
    RosterProposal:
      type: object
      description: A signed change of the roster, with answers to it. Signatures are in base64url.
      required:
      - change
      - signature
      - approvals
      - rejections
      properties:
        approvals:
          type: object
          description: The signature of each client that has approved, by its name.
          additionalProperties:
            type: string
          propertyNames:
            type: string
        change:
          $ref: '#/components/schemas/RosterChange'
        rejections:
          type: object
          description: The signature of each client that has rejected, by its name.
          additionalProperties:
            type: string
          propertyNames:
            type: string
        signature:
          type: string
          description: The proposer's signature, which is no approval.
      additionalProperties: false
    RosterState:
      type: object
      description: What one server knows of the roster.
      required:
      - fingerprint
      - proposals
      - revocations
      properties:
        fingerprint:
          type: string
          description: The fingerprint of the roster in force.
        proposals:
          type: array
          items:
            $ref: '#/components/schemas/RosterProposal'
          description: |-
            The approved changes since the roster that was asked for, oldest first, and then the
            proposals to change the roster in force.
        revocations:
          type: array
          items:
            $ref: '#/components/schemas/Revocation'
    RoundActivity:
      type: object
      description: What has happened in one round, together with its range round.
      required:
      - id
      - name_id
      - created_ms
      - min_clients
      - has_range_round
      - members
      properties:
        created_ms:
          type: integer
          format: int64
          minimum: 0
        has_range_round:
          type: boolean
        id:
          type: string
          format: uuid
        joined:
          oneOf:
          - $ref: '#/components/schemas/SettledSet'
            description: |-
              The joined set, which is the range round's if there is one. A round that allows no
              dropouts settles no sets.
          - type: 'null'
        measured:
          oneOf:
          - $ref: '#/components/schemas/SettledSet'
            description: The uploaded set of the range round.
          - type: 'null'
        members:
          type: array
          items:
            $ref: '#/components/schemas/MemberActivity'
          description: The cohort, in cohort order.
        min_clients:
          type: integer
          format: int32
          minimum: 0
        name:
          type:
          - string
          - 'null'
          description: The name itself, if a client has sent it.
        name_id:
          type: string
          format: uuid
          description: The id of its name. Rounds with other specs may have the same one.
        uploaded:
          oneOf:
          - $ref: '#/components/schemas/SettledSet'
            description: The uploaded set.
          - type: 'null'
    RoundSpec:
      type: object
      description: What all clients of a round must agree on.
      required:
      - field
      - clients
      - shard_length
      properties:
        clients:
          type: array
          items:
            type: string
          description: 'The cohort. The server sorts it: shorter names first, then by bytes.'
          maxItems: 1000
          minItems: 2
        details:
          type: object
          description: |-
            Whatever else the clients must agree on. The server compares it and does not interpret it.
            veilsum's clients put their tensors' layout and their options here, among them `max_norm`
            and the hashes of `same`, `same_files` and `since`.
        field:
          $ref: '#/components/schemas/Field'
        min_clients:
          type:
          - integer
          - 'null'
          format: int32
          description: 'The fewest contributors the round may finish with. Default: the whole cohort.'
          minimum: 2
        name:
          type: string
          format: uuid
          description: |-
            In protocol 2: the id of the round's name, under which `declared` records are filed. The
            round's own id is then the UUIDv5, in this one, of the canonical spec's BLAKE3 in hex.
        part_length:
          type:
          - integer
          - 'null'
          format: int32
          description: 'Symbols in each part but the last, up to 1 MiB of them. Default: 512 KiB of them.'
          minimum: 1
        protocol:
          type: integer
          format: int32
          description: |-
            What the clients speak, which sets how records are signed and which kinds there are.
            Default: 1. A server too old for protocol 2 refuses this key as unknown.
          maximum: 2
          minimum: 1
        range:
          $ref: '#/components/schemas/RangeLengths'
          description: |-
            In protocol 2: the lengths of a range round, which is created and removed with this one.
            Its id is the UUIDv5 of `range` in this round's id.
        shard_length:
          type: integer
          format: int64
          description: Symbols in one shard.
          minimum: 1
      additionalProperties: false
    ServerInfo:
      type: object
      description: Who a server is.
      required:
      - server
      - version
      properties:
        server:
          type: string
          description: Its name.
        version:
          type: string
          description: Its veilsum version.
    SettledSet:
      type: object
      description: The first decision of its kind that the server has stored.
      required:
      - at_ms
      - members
      properties:
        at_ms:
          type: integer
          format: int64
          minimum: 0
        members:
          type: array
          items:
            type: integer
            format: int32
            minimum: 0
          description: Positions in the cohort, from 0 and in order.
    ShareSum:
      type: object
      description: A weighted sum of blinded shares.
      required:
      - sum
      properties:
        sum:
          $ref: '#/components/schemas/Base64'
    ShareSumRequest:
      type: object
      description: Asks for Σ weight · body over some `shares` records, each read as symbols of m61.
      required:
      - terms
      properties:
        terms:
          type: array
          items:
            $ref: '#/components/schemas/ShareTerm'
          maxItems: 1000
          minItems: 1
      additionalProperties: false
    ShareTerm:
      type: object
      description: One client's `shares` record, with a weight.
      required:
      - sender
      - weight
      properties:
        sender:
          type: string
        weight:
          $ref: '#/components/schemas/Symbol'
      additionalProperties: false
    SignedAbsence:
      type: object
      description: A client's word that it has no input for the rounds under a name.
      required:
      - kind
      - sender
      - number
      - reason
      - signature
      properties:
        kind:
          $ref: '#/components/schemas/AbsenceKind'
        number:
          type: integer
          format: int32
          description: Counted with the sender's declarations. One with a higher number cancels the notice.
          minimum: 0
        reason:
          type: string
          description: One line of up to 200 bytes. It is empty in a refusal.
        sender:
          type: string
        signature:
          $ref: '#/components/schemas/Base64'
      additionalProperties: false
    SignedProposal:
      type: object
      description: A set of clients put forward in the ballot (counter, proposer).
      required:
      - counter
      - proposer
      - members
      - signature
      properties:
        counter:
          type: integer
          format: int32
          minimum: 0
        members:
          $ref: '#/components/schemas/Base64'
        proposer:
          type: string
        signature:
          $ref: '#/components/schemas/Base64'
      additionalProperties: false
    SignedRecord:
      type: object
      description: A message from one client to its cohort.
      required:
      - kind
      - sender
      - body
      - signature
      properties:
        body:
          $ref: '#/components/schemas/Base64'
        kind:
          $ref: '#/components/schemas/Kind'
        sender:
          type: string
        signature:
          $ref: '#/components/schemas/Base64'
      additionalProperties: false
    Symbol:
      oneOf:
      - type: integer
        minimum: 0
      - type: string
        pattern: ^[0-9]+$
      description: A field element, from 0 to the modulus less 1. Read as a number or a decimal string; always written as a string.
    Term:
      type: object
      description: A weighted sum of shards.
      required:
      - clients
      - weight
      properties:
        clients:
          type: array
          items:
            type: string
          description: Whose shards to add, each named once.
          maxItems: 1000
          minItems: 1
        weight:
          $ref: '#/components/schemas/Symbol'
      additionalProperties: false
    Vote:
      type: object
      description: A server's vote, and its state after voting.
      required:
      - granted
      - state
      properties:
        granted:
          type: boolean
        state:
          $ref: '#/components/schemas/AcceptorState'
  responses:
    already-written:
      description: Other bytes are already stored there.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 409
            title: Other bytes are already stored there
            type: urn:veilsum:problem:already-written
    expired:
      description: The round has expired.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 410
            title: The round has expired
            type: urn:veilsum:problem:expired
    forbidden:
      description: The caller may not do this.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 403
            title: The caller may not do this
            type: urn:veilsum:problem:forbidden
    invalid:
      description: The request is malformed or past a limit.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 400
            title: The request is malformed or past a limit
            type: urn:veilsum:problem:invalid
    media-type:
      description: The body has another media type.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 415
            title: The body has another media type
            type: urn:veilsum:problem:media-type
    missing-shard:
      description: This server does not hold a shard.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 409
            title: This server does not hold a shard
            type: urn:veilsum:problem:missing-shard
    round-in-use:
      description: Other clients have come to the round.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 409
            title: Other clients have come to the round
            type: urn:veilsum:problem:round-in-use
    slow-body:
      description: The body arrived too slowly.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 408
            title: The body arrived too slowly
            type: urn:veilsum:problem:slow-body
    spec-differs:
      description: The round has another spec.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 409
            title: The round has another spec
            type: urn:veilsum:problem:spec-differs
    storage-full:
      description: The server has no room just now.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 507
            title: The server has no room just now
            type: urn:veilsum:problem:storage-full
    too-large:
      description: The body is too large.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 413
            title: The body is too large
            type: urn:veilsum:problem:too-large
    too-many-rounds:
      description: The caller has too many open rounds.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 429
            title: The caller has too many open rounds
            type: urn:veilsum:problem:too-many-rounds
    unauthorized:
      description: The token is missing or not valid here.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 401
            title: The token is missing or not valid here
            type: urn:veilsum:problem:unauthorized
    unavailable:
      description: The server cannot answer just now.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 503
            title: The server cannot answer just now
            type: urn:veilsum:problem:unavailable
    unknown-round:
      description: This server does not have the round.
      content:
        application/problem+json:
          schema:
            $ref: '#/components/schemas/Problem'
          example:
            detail: the cause, and what to do next
            status: 404
            title: This server does not have the round
            type: urn:veilsum:problem:unknown-round
  securitySchemes:
    token:
      type: http
      scheme: bearer
      bearerFormat: JWT
      description: 'An EdDSA JWT signed by the client: `sub` is its name, `aud` is `veilsum:FEDERATION:SERVER`, and `exp` is at most an hour away.'
tags:
- name: rounds
  description: Specs, shards, reports and aggregates.
- name: records
  description: Signed messages that clients leave for each other.
- name: ballots
  description: Agreeing on who took part, when clients may drop out.
- name: roster
  description: Changing who is in the federation.
- name: operations
  description: Health and identity.
