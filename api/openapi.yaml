openapi: 3.0.3
info:
  title: couchgate
  version: "1"
  description: |
    The back-office API, the virtual tables, teams and tokens. Tenants' databases speak CouchDB's API, which is not repeated here.

    The first five tags exist only with `--users-api`. There, `x-permissions` lists what the API key or the signed-in user
    must hold; `ADMINISTRATOR` means an administrator's token or a key with all six permissions. Unknown fields and
    unknown or repeated query parameters are refused. A 5xx or a 429 may be retried; any other error will recur.

    On the other routes, `x-permissions` is what an API key needs. A user needs their role in the tenant, and never may call the tag `back-end`.

    Changes to this contract only add to it.
servers:
  - url: .
security:
  - token: []
  - apiKey: []
tags:
  - {name: users, description: "Password login, users and their server roles."}
  - {name: identify, description: "Users by email address, with typed attributes."}
  - {name: foreign-id, description: Users by the id that they have in another system.}
  - {name: system-users, description: Creation that is safe to retry.}
  - {name: admin, description: What the console shows.}
  - {name: virtual-tables, description: "The caller's own user and tenants, which PouchDB can sync."}
  - {name: teams, description: "Members, invitations and restoring."}
  - {name: back-end, description: "Events and queries over all tenants, for API keys alone."}
  - {name: tokens, description: The tokens that couchgate signs.}
  - {name: session, description: "CouchDB's login, with `--users-api`. It is also served below `/t/{tenant}`."}
  - {name: inspect, description: "A tenant's documents, for administrators, with `--users-api`. Each request writes an audit line."}
  - {name: providers, description: What identity providers call.}
  - {name: client, description: "What the client package is built on."}
  - {name: health, description: Probes.}

paths:
  /login:
    post:
      tags: [users]
      operationId: login
      summary: Trade a password for a token
      description: Give `username`, `emailAddress` or both. Among users with one username, the password tells who is meant.
      security: []
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/LoginRequest"}}}}
      responses:
        "200": {description: A token for every route., content: {application/json: {schema: {$ref: "#/components/schemas/LoginResponse"}}}}
        "400": {$ref: "#/components/responses/UsersError"}
        "403": {$ref: "#/components/responses/UsersError"}
        "429": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
  /users:
    post:
      tags: [users]
      operationId: createUserWithPassword
      summary: Create a user
      x-permissions: [USER_CREATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/NewUser"}}}}
      responses:
        "201": {$ref: "#/components/responses/OneUser"}
        "400": {$ref: "#/components/responses/UsersError"}
        "409": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
    get:
      tags: [users]
      operationId: listUsers
      summary: List users, oldest first
      description: A user must match every filter given.
      x-permissions: [USER_LIST]
      parameters:
        - {name: page, in: query, required: true, schema: {type: integer, minimum: 1, maximum: 2147483647}}
        - {name: pageSize, in: query, required: true, schema: {type: integer, minimum: 1, maximum: 100}}
        - {name: username, in: query, description: "The whole username, in any case.", schema: {type: string, minLength: 1, maxLength: 255}}
        - {name: emailAddress, in: query, description: "The whole address, in any case.", schema: {type: string, minLength: 1, maxLength: 320}}
        - {name: name, in: query, description: "Any part of the name, in any case.", schema: {type: string, minLength: 1, maxLength: 255}}
        - {name: role, in: query, description: A role that the user has., schema: {$ref: "#/components/schemas/RoleName"}}
      responses:
        "200": {description: A page. One past the end is empty., content: {application/json: {schema: {$ref: "#/components/schemas/UserPage"}}}}
        "400": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
  /users/{userId}:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    get:
      tags: [users]
      operationId: getUserById
      summary: Read a user
      x-permissions: [USER_READ]
      responses:
        "200": {$ref: "#/components/responses/OneUser"}
        "404": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
    put:
      tags: [users]
      operationId: updateUser
      summary: Change the fields given
      description: |
        A new password ends the user's earlier tokens. To change the password or the address of an administrator,
        or of a user with a permission that the caller lacks, also takes `USER_ROLE_MANAGE`.
      x-permissions: [USER_UPDATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/UserChange"}}}}
      responses:
        "200": {$ref: "#/components/responses/OneUser"}
        "400": {$ref: "#/components/responses/UsersError"}
        "404": {$ref: "#/components/responses/UsersError"}
        "409": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
    patch:
      tags: [users]
      operationId: patchUser
      summary: The same as PUT
      x-permissions: [USER_UPDATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/UserChange"}}}}
      responses:
        "200": {$ref: "#/components/responses/OneUser"}
        "400": {$ref: "#/components/responses/UsersError"}
        "404": {$ref: "#/components/responses/UsersError"}
        "409": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
    delete:
      tags: [users]
      operationId: deleteUser
      summary: Soft-delete a user
      description: Removes their roles and frees their address. Nobody deletes themselves.
      x-permissions: [USER_DELETE]
      responses:
        "204": {description: Deleted.}
        "404": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
  /users/{userId}/roles/{roleName}:
    parameters:
      - {$ref: "#/components/parameters/UserId"}
      - {name: roleName, in: path, required: true, schema: {$ref: "#/components/schemas/RoleName"}}
    post:
      tags: [users]
      operationId: assignRoleToUser
      summary: Give a role
      x-permissions: [USER_ROLE_MANAGE]
      responses:
        "204": {description: The user has the role.}
        "400": {$ref: "#/components/responses/UsersError"}
        "404": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}
    delete:
      tags: [users]
      operationId: removeRoleFromUser
      summary: Take a role away
      x-permissions: [USER_ROLE_MANAGE]
      responses:
        "204": {description: The user does not have the role.}
        "400": {$ref: "#/components/responses/UsersError"}
        "404": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/UsersError"}

  /api/v1/users:
    get:
      tags: [identify]
      operationId: listPrincipals
      summary: List users with their attributes, newest first
      x-permissions: [USER_LIST]
      parameters: [{$ref: "#/components/parameters/Search"}, {$ref: "#/components/parameters/Page"}, {$ref: "#/components/parameters/PageSize"}]
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/PrincipalPage"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/users/identify:
    post:
      tags: [identify]
      operationId: identifyUser
      summary: Create or update the user who has an address
      description: "With `If-None-Match: *` it only creates."
      x-permissions: [USER_CREATE, USER_UPDATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Identification"}}}}
      responses:
        "200": {$ref: "#/components/responses/OnePrincipal"}
        "201": {$ref: "#/components/responses/OnePrincipal"}
        "400": {$ref: "#/components/responses/NestedError"}
        "412": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/users/{principalId}:
    parameters:
      - {name: principalId, in: path, required: true, description: The user's id works too., schema: {type: string, maxLength: 1024}}
    get:
      tags: [identify]
      operationId: getPrincipal
      summary: Read a user with their attributes
      x-permissions: [USER_READ]
      responses:
        "200": {$ref: "#/components/responses/OnePrincipal"}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
    patch:
      tags: [identify]
      operationId: updatePrincipal
      summary: Change the fields given
      description: A user with the `ADMIN` role is not found.
      x-permissions: [USER_UPDATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/PrincipalChange"}}}}
      responses:
        "200": {$ref: "#/components/responses/OnePrincipal"}
        "400": {$ref: "#/components/responses/NestedError"}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
    delete:
      tags: [identify]
      operationId: deletePrincipal
      summary: Soft-delete a user
      description: A user with the `ADMIN` role is not found.
      x-permissions: [USER_DELETE]
      responses:
        "204": {description: Deleted.}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/user-attributes:
    get:
      tags: [identify]
      operationId: listAttributeDefinitions
      summary: List the attributes that can be set, by key
      x-permissions: [USER_READ]
      responses:
        "200": {description: All of them., content: {application/json: {schema: {$ref: "#/components/schemas/AttributeDefinitionList"}}}}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/user-attributes/{key}:
    parameters:
      - {name: key, in: path, required: true, schema: {type: string, pattern: "^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$"}}
    put:
      tags: [identify]
      operationId: defineAttribute
      summary: Define an attribute, or change its type
      description: "Values that users already have stay as they are. With `If-None-Match: *` it only defines, and with `If-Match` and a type it only changes from that type."
      x-permissions: [USER_UPDATE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/AttributeTyping"}}}}
      responses:
        "200": {description: The definition., content: {application/json: {schema: {$ref: "#/components/schemas/AttributeDefinitionReply"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        "412": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
    delete:
      tags: [identify]
      operationId: deleteAttributeDefinition
      summary: Delete a definition
      description: Values that users already have stay as they are.
      x-permissions: [USER_UPDATE]
      responses:
        "204": {description: Deleted.}
        "400": {$ref: "#/components/responses/NestedError"}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}

  /{projectId}/users/by-foreign-id:
    get:
      tags: [foreign-id]
      operationId: getUserByForeignId
      summary: Read, create or update the user who has a foreign id
      description: A parameter that is left out keeps its value. An empty text, or `null` for JSON, clears it.
      x-permissions: [USER_CREATE, USER_UPDATE]
      parameters:
        - {name: projectId, in: path, required: true, description: An app's name., schema: {type: string}}
        - {name: foreignId, in: query, required: true, schema: {type: string, minLength: 1, maxLength: 255}}
        - {name: name, in: query, schema: {type: string, maxLength: 255}}
        - {name: username, in: query, schema: {type: string, maxLength: 255}}
        - {name: avatar, in: query, description: An http or https URL., schema: {type: string, maxLength: 2048}}
        - {name: bio, in: query, schema: {type: string, maxLength: 4096}}
        - {name: metadata, in: query, description: "A JSON object, which replaces the stored one.", schema: {type: string}}
        - {name: secureMetadata, in: query, description: "The same, but never returned or logged.", schema: {type: string}}
      responses:
        "200": {$ref: "#/components/responses/OneForeignUser"}
        "201": {$ref: "#/components/responses/OneForeignUser"}
        "400": {$ref: "#/components/responses/ForeignError"}
        "404": {$ref: "#/components/responses/ForeignError"}
        default: {$ref: "#/components/responses/ForeignError"}

  /api/v1/user/{system_uuid}/{system_user_id}:
    post:
      tags: [system-users]
      operationId: createUser
      summary: Create the user for an id in another system
      description: For 24 hours and on any instance, the same caller with the same key, path and body gets the first success again. A refused request does not use up its key.
      x-permissions: [USER_CREATE]
      parameters:
        - {name: system_uuid, in: path, required: true, schema: {type: string, pattern: "^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$"}}
        - {name: system_user_id, in: path, required: true, schema: {type: string, minLength: 1, maxLength: 255}}
        - {name: Idempotency-Key, in: header, required: true, schema: {type: string, pattern: "^[ -~]{1,128}$"}}
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/NewSystemUser"}}}}
      responses:
        "201":
          description: The user.
          headers:
            Idempotent-Replayed: {description: Present on a reply that was stored earlier., schema: {type: boolean}}
          content: {application/json: {schema: {$ref: "#/components/schemas/SystemUser"}}}
        "400": {$ref: "#/components/responses/SystemError"}
        "409": {$ref: "#/components/responses/SystemError"}
        "422": {$ref: "#/components/responses/SystemError"}
        "429": {$ref: "#/components/responses/SystemError"}
        default: {$ref: "#/components/responses/SystemError"}

  /api/v1/admin/overview:
    get:
      tags: [admin]
      operationId: getOverview
      summary: The store's health, this instance's totals, and counts
      x-permissions: [ADMINISTRATOR]
      responses:
        "200": {description: The overview., content: {application/json: {schema: {$ref: "#/components/schemas/OverviewReply"}}}}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/errors:
    get:
      tags: [admin]
      operationId: listRecentErrors
      summary: The kinds of error that this instance has answered in the last day, the latest first
      x-permissions: [ADMINISTRATOR]
      responses:
        "200": {description: Up to 200 kinds of 4xx and 200 of 5xx., content: {application/json: {schema: {$ref: "#/components/schemas/RecentErrorList"}}}}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/audit:
    get:
      tags: [admin]
      operationId: searchAuditTrail
      summary: Search the stored audit trail, newest first
      description: One request looks at up to 10,000 entries, so a page can be short, or empty, and still have `next`.
      x-permissions: [ADMINISTRATOR]
      parameters:
        - {name: search, in: query, description: "Any part of the action, the actor, a detail or the name of a user or tenant in it, or a document's whole id.", schema: {type: string, maxLength: 1024}}
        - {name: before, in: query, description: An earlier reply's `next`., schema: {type: string, pattern: "^[0-9A-Z.!-]{1,64}$"}}
        - {$ref: "#/components/parameters/PageSize"}
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/AuditPage"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/users:
    get:
      tags: [admin]
      operationId: searchUsers
      summary: Search users, newest first
      x-permissions: [ADMINISTRATOR]
      parameters:
        - {$ref: "#/components/parameters/Search"}
        - {name: status, in: query, schema: {$ref: "#/components/schemas/UserStatusFilter"}}
        - {name: role, in: query, schema: {$ref: "#/components/schemas/RoleName"}}
        - {$ref: "#/components/parameters/Page"}
        - {$ref: "#/components/parameters/PageSize"}
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/UserSummaryPage"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/users/{userId}:
    get:
      tags: [admin]
      operationId: getUserDetail
      summary: Read a user, deleted or not
      description: The id `me` is the signed-in caller.
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/UserId"}]
      responses:
        "200": {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/UserDetailReply"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/tenants:
    get:
      tags: [admin]
      operationId: searchTenants
      summary: Search tenants, newest first
      x-permissions: [ADMINISTRATOR]
      parameters:
        - {name: search, in: query, description: "Any part of the name, the id or the owner's id, in any case, with or without accents.", schema: {type: string, maxLength: 1024}}
        - {$ref: "#/components/parameters/Status"}
        - {name: personal, in: query, description: "Only personal tenants, or only teams.", schema: {type: boolean}}
        - {$ref: "#/components/parameters/Page"}
        - {$ref: "#/components/parameters/PageSize"}
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/TenantSummaryPage"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/tenants/{tenantId}:
    get:
      tags: [admin]
      operationId: getTenantSummary
      summary: Read a tenant, deleted or not
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/TenantId"}]
      responses:
        "200": {description: The tenant., content: {application/json: {schema: {$ref: "#/components/schemas/TenantSummaryReply"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/tenants/{tenantId}/databases:
    get:
      tags: [admin]
      operationId: listTenantDatabases
      summary: List a tenant's databases, by name
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/TenantId"}]
      responses:
        "200": {description: All of them., content: {application/json: {schema: {$ref: "#/components/schemas/DatabaseList"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/tenant-sizes:
    get:
      tags: [admin]
      operationId: listTenantSizes
      summary: List tenants with their quotas, largest first
      description: It reads every database's size. Where that takes over a second, the result is used for ten times as long.
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/Page"}, {$ref: "#/components/parameters/PageSize"}]
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/TenantSizePage"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/api-keys:
    get:
      tags: [admin]
      operationId: listApiKeys
      summary: List the API keys, oldest first
      x-permissions: [ADMINISTRATOR]
      responses:
        "200": {description: All of them., content: {application/json: {schema: {$ref: "#/components/schemas/ApiKeyList"}}}}
        default: {$ref: "#/components/responses/NestedError"}
    post:
      tags: [admin]
      operationId: createApiKey
      summary: Create an API key
      description: The key can have no permission that the caller lacks. An administrator's token can also give those of the back end.
      x-permissions: [ADMINISTRATOR]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/NewApiKey"}}}}
      responses:
        "201": {description: The only reply that holds the key., content: {application/json: {schema: {$ref: "#/components/schemas/ApiKeyReply"}}}}
        "400": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/api-keys/{keyId}:
    delete:
      tags: [admin]
      operationId: revokeApiKey
      summary: Revoke an API key
      x-permissions: [ADMINISTRATOR]
      parameters: [{name: keyId, in: path, required: true, schema: {type: string, maxLength: 1024}}]
      responses:
        "204": {description: Revoked.}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/webhooks:
    get:
      tags: [admin]
      operationId: listWebhooks
      summary: List the webhooks of the settings file, with their state
      description: On all routes for webhooks, an API key also needs `EVENT_READ`.
      x-permissions: [ADMINISTRATOR]
      responses:
        "200": {description: All of them., content: {application/json: {schema: {$ref: "#/components/schemas/WebhookList"}}}}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/webhooks/{name}/failed:
    get:
      tags: [admin]
      operationId: listFailedDeliveries
      summary: List the events whose delivery was given up, oldest first
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/WebhookName"}, {$ref: "#/components/parameters/Page"}, {$ref: "#/components/parameters/PageSize"}]
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/FailedDeliveryPage"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/webhooks/{name}/replay:
    post:
      tags: [admin]
      operationId: replayWebhook
      summary: Send failed events again
      description: One request works for up to 20 s, and stops early if the first ten all fail or the receiver asks for a pause.
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/WebhookName"}, {name: eventId, in: query, description: Only this event., schema: {type: string, minLength: 1, maxLength: 64}}]
      responses:
        "200": {description: What happened., content: {application/json: {schema: {$ref: "#/components/schemas/ReplayReply"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/webhooks/{name}/retry:
    post:
      tags: [admin]
      operationId: retryWebhook
      summary: Try the waiting events again without their pauses, also after a 410
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/WebhookName"}]
      responses:
        "204": {description: The instance that delivers the webhook does so within a second or two.}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}
  /api/v1/admin/webhooks/{name}/test:
    post:
      tags: [admin]
      operationId: testWebhook
      summary: Send a signed event of the type webhook.test
      x-permissions: [ADMINISTRATOR]
      parameters: [{$ref: "#/components/parameters/WebhookName"}]
      responses:
        "200": {description: What happened., content: {application/json: {schema: {$ref: "#/components/schemas/WebhookTestReply"}}}}
        "404": {$ref: "#/components/responses/NestedError"}
        default: {$ref: "#/components/responses/NestedError"}

  /__users/{userId}:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    get:
      tags: [virtual-tables]
      operationId: getUserDocument
      summary: Read a user
      description: The id `me` is the caller. Replicators may add CouchDB's `revs`, `latest` and `open_revs`.
      security: [{token: []}]
      parameters: [{$ref: "#/components/parameters/IncludeDeleted"}, {$ref: "#/components/parameters/Rev"}]
      responses:
        "200": {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/UserDocument"}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    put:
      tags: [virtual-tables]
      operationId: putUserDocument
      summary: Change a user
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/UserEdit"}}}}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [virtual-tables]
      operationId: deleteUserDocument
      summary: Soft-delete another user, as an administrator
      x-permissions: [USER_DELETE, TENANT_MANAGE]
      parameters: [{$ref: "#/components/parameters/Rev"}]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/restore:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: restoreUser
      summary: Undo a user's deletion, as an administrator
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/suspend:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: suspendUser
      summary: Stop another user from signing in, as an administrator
      x-permissions: [USER_DELETE, TENANT_MANAGE]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/resume:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: resumeUser
      summary: End a suspension, as an administrator
      x-permissions: [USER_DELETE, TENANT_MANAGE]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/purge:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: purgeUser
      summary: Erase a deleted user and their personal tenant for good, as an administrator
      x-permissions: [USER_DELETE, TENANT_MANAGE]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/erase:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: eraseSelf
      summary: Sign oneself out everywhere, and be erased after --self-erase
      security: [{token: []}]
      responses:
        "200": {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/UserDocument"}}}}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/keep:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [teams]
      operationId: keepSelf
      summary: Take back one's request to be erased
      security: [{token: []}]
      responses:
        "200": {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/UserDocument"}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants:
    get:
      tags: [virtual-tables]
      operationId: listTenantDocuments
      summary: List the caller's tenants, or for an API key a page of teams by id
      x-permissions: [TENANT_MANAGE]
      parameters:
        - {$ref: "#/components/parameters/IncludeDeleted"}
        - {name: limit, in: query, description: For an API key., schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
        - {name: after, in: query, description: For an API key. The last id of the page before., schema: {type: string}}
      responses:
        "200": {description: The personal one first., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/TenantDocument"}}}}}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [virtual-tables]
      operationId: createTenant
      summary: Create a team that the caller owns
      x-permissions: [TENANT_MANAGE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TenantEdit"}}}}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "400": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    get:
      tags: [virtual-tables]
      operationId: getTenantDocument
      summary: Read a tenant
      description: Replicators may add CouchDB's `revs`, `latest` and `open_revs`.
      security: [{token: []}]
      parameters: [{$ref: "#/components/parameters/IncludeDeleted"}, {$ref: "#/components/parameters/Rev"}]
      responses:
        "200": {description: The tenant., content: {application/json: {schema: {$ref: "#/components/schemas/TenantDocument"}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    put:
      tags: [virtual-tables]
      operationId: putTenantDocument
      summary: Change a tenant, as its owner
      x-permissions: [TENANT_MANAGE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TenantEdit"}}}}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [virtual-tables]
      operationId: deleteTenantDocument
      summary: Soft-delete a team, as its owner
      x-permissions: [TENANT_MANAGE]
      parameters: [{$ref: "#/components/parameters/Rev"}]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/restore:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    post:
      tags: [teams]
      operationId: restoreTenant
      summary: Undo a team's deletion
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/purge:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    post:
      tags: [teams]
      operationId: purgeTenant
      summary: Erase a deleted team's databases, as an administrator
      x-permissions: [USER_DELETE, TENANT_MANAGE]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/export:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    get:
      tags: [teams]
      operationId: exportTenant
      summary: Download a tenant as an archive, as its owner or an administrator
      description: The reply is streamed. If the export fails midway, the connection is broken.
      security: [{token: []}]
      responses:
        "200": {description: "A gzipped tar, which `couchgate import` restores.", content: {application/gzip: {schema: {type: string, format: binary}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/transfer:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    post:
      tags: [teams]
      operationId: transferTenant
      summary: Hand a team to one of its members
      x-permissions: [TENANT_MANAGE]
      parameters: [{$ref: "#/components/parameters/Rev"}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [userId], properties: {userId: {type: string}}}}}}
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/usage:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    get:
      tags: [teams]
      operationId: readUsage
      summary: Measure a tenant, and tell its quota
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: The tenant's usage., content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/quota:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    put:
      tags: [teams]
      operationId: setQuota
      summary: As an administrator, give a tenant a quota of its own
      x-permissions: [TENANT_MANAGE]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [maxSize], properties: {maxSize: {description: "Bytes, or a size such as `500MiB`. 0 is no limit.", oneOf: [{type: integer, minimum: 0}, {type: string}]}}}}}}
      responses:
        "200": {description: The tenant's usage., content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [teams]
      operationId: removeQuota
      summary: As an administrator, put a tenant back under --max-tenant-size
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: The tenant's usage., content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/members:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    get:
      tags: [teams]
      operationId: listMembers
      summary: List the members
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: In the order of joining., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Member"}}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/members/{userId}:
    parameters: [{$ref: "#/components/parameters/TenantId"}, {$ref: "#/components/parameters/UserId"}]
    put:
      tags: [teams]
      operationId: putMember
      summary: Change a member's role or groups, or as an administrator add a member
      description: "With `If-Match` and the member's `etag` it only changes that membership, and with `If-None-Match: *` it only adds."
      x-permissions: [TENANT_MANAGE]
      requestBody: {required: true, content: {application/json: {schema: {type: object, minProperties: 1, properties: {role: {$ref: "#/components/schemas/TenantRole"}, groups: {$ref: "#/components/schemas/Groups"}}}}}}
      responses:
        "200": {description: The tenant's revision and the member., content: {application/json: {schema: {allOf: [{$ref: "#/components/schemas/Written"}, {$ref: "#/components/schemas/Member"}]}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "412": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [teams]
      operationId: removeMember
      summary: Remove a member, or leave
      description: With `If-Match` and the member's `etag` it only ends that membership.
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        "412": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/members/{userId}/groups/{group}:
    parameters: [{$ref: "#/components/parameters/TenantId"}, {$ref: "#/components/parameters/UserId"}, {name: group, in: path, required: true, schema: {type: string}}]
    put:
      tags: [teams]
      operationId: addToGroup
      summary: Add a member to one group
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: The member., content: {application/json: {schema: {$ref: "#/components/schemas/Member"}}}}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [teams]
      operationId: removeFromGroup
      summary: Take a member out of one group
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: The member., content: {application/json: {schema: {$ref: "#/components/schemas/Member"}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/invitations:
    parameters: [{$ref: "#/components/parameters/TenantId"}]
    get:
      tags: [teams]
      operationId: listInvitations
      summary: List the open invitations
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: Without their tokens., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Invitation"}}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [teams]
      operationId: invite
      summary: Make an invitation for one use
      x-permissions: [TENANT_MANAGE]
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/NewInvitation"}}}}
      responses:
        "201": {description: The only reply that holds the token., content: {application/json: {schema: {$ref: "#/components/schemas/Invitation"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__tenants/{tenantId}/invitations/{invitationId}:
    parameters: [{$ref: "#/components/parameters/TenantId"}, {name: invitationId, in: path, required: true, schema: {type: string}}]
    delete:
      tags: [teams]
      operationId: revokeInvitation
      summary: Revoke an invitation
      x-permissions: [TENANT_MANAGE]
      responses:
        "200": {description: Revoked., content: {application/json: {schema: {type: object, required: [ok, id], properties: {ok: {type: boolean}, id: {type: string}}}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__invitations/accept:
    post:
      tags: [teams]
      operationId: acceptInvitation
      summary: Join a team
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [token], properties: {token: {type: string}}}}}}
      responses:
        "200": {description: The team., content: {application/json: {schema: {$ref: "#/components/schemas/TenantDocument"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__events:
    get:
      tags: [back-end]
      operationId: readEvents
      summary: Read what has happened to documents, users, tenants and members
      description: Delivery is at least once, and in order within a database.
      x-permissions: [EVENT_READ]
      parameters:
        - {name: since, in: query, description: "`0`, `now` or a `last_seq`.", schema: {type: string, default: "0"}}
        - {name: limit, in: query, description: More than 1000 counts as 1000., schema: {type: integer, minimum: 1, default: 100}}
        - {name: app, in: query, description: Leaves out the events of other databases., schema: {type: string}}
        - {name: types, in: query, explode: false, schema: {type: array, items: {$ref: "#/components/schemas/EventType"}}}
        - {name: include_docs, in: query, description: Also needs `DATA_READ`., schema: {type: boolean}}
        - {name: feed, in: query, schema: {type: string, enum: [normal, longpoll]}}
        - {name: timeout, in: query, description: "Milliseconds that a long-poll waits, up to `--max-longpoll`.", schema: {type: integer, minimum: 0}}
      responses:
        "200":
          description: The next events. There are none only at the end of the log.
          content:
            application/json:
              schema:
                type: object
                required: [results, last_seq]
                properties: {results: {type: array, items: {$ref: "#/components/schemas/Event"}}, last_seq: {type: string}}
        "400": {$ref: "#/components/responses/CouchError"}
        "410": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__all/{app}/_find:
    parameters: [{name: app, in: path, required: true, schema: {type: string}}]
    post:
      tags: [back-end]
      operationId: findInAllTenants
      summary: Run a Mango query in every tenant
      description: "`limit`, `skip` and `sort` apply to each tenant. Without `limit`, every match is sent."
      x-permissions: [DATA_READ]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [selector], properties: {selector: {type: object}}}}}}
      responses:
        "200": {$ref: "#/components/responses/TenantRows"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__all/{app}/_design/{name}/_view/{view}:
    parameters:
      - {name: app, in: path, required: true, schema: {type: string}}
      - {name: name, in: path, required: true, schema: {type: string}}
      - {name: view, in: path, required: true, schema: {type: string}}
    get:
      tags: [back-end]
      operationId: viewInAllTenants
      summary: Query a view in every tenant
      description: It takes CouchDB's parameters for a view, and applies them to each tenant.
      x-permissions: [DATA_READ]
      responses:
        "200": {$ref: "#/components/responses/TenantRows"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [back-end]
      operationId: postViewInAllTenants
      summary: The same, with parameters such as keys in the body
      x-permissions: [DATA_READ]
      requestBody: {content: {application/json: {schema: {type: object}}}}
      responses:
        "200": {$ref: "#/components/responses/TenantRows"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/:
    parameters: [{$ref: "#/components/parameters/Table"}]
    get:
      tags: [virtual-tables]
      operationId: getTableInfo
      summary: The caller's view of a table, as a database
      security: [{token: []}]
      responses:
        "200": {description: As in CouchDB., content: {application/json: {schema: {$ref: "#/components/schemas/TableInfo"}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_changes:
    parameters: [{$ref: "#/components/parameters/Table"}, {$ref: "#/components/parameters/Feed"}, {$ref: "#/components/parameters/Since"}, {$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/IncludeDocs"}, {$ref: "#/components/parameters/Style"}, {$ref: "#/components/parameters/Heartbeat"}, {$ref: "#/components/parameters/Timeout"}]
    get:
      tags: [virtual-tables]
      operationId: getChanges
      summary: The changes of the caller's view
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/Changes"}
        "400": {$ref: "#/components/responses/CouchError"}
        "429": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [virtual-tables]
      operationId: postChanges
      summary: The same, for some documents
      security: [{token: []}]
      requestBody: {content: {application/json: {schema: {type: object, properties: {doc_ids: {type: array, items: {type: string}}}}}}}
      responses:
        "200": {$ref: "#/components/responses/Changes"}
        "400": {$ref: "#/components/responses/CouchError"}
        "429": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_all_docs:
    parameters: [{$ref: "#/components/parameters/Table"}, {$ref: "#/components/parameters/Limit"}, {$ref: "#/components/parameters/IncludeDocs"}]
    get:
      tags: [virtual-tables]
      operationId: getAllDocs
      summary: The caller's documents, by id
      description: Takes CouchDB's parameters for keys, ranges, order and `skip`.
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/AllDocs"}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [virtual-tables]
      operationId: postAllDocs
      summary: The same, for some documents
      security: [{token: []}]
      requestBody: {content: {application/json: {schema: {type: object, properties: {keys: {type: array, items: {type: string}}}}}}}
      responses:
        "200": {$ref: "#/components/responses/AllDocs"}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_bulk_docs:
    parameters: [{$ref: "#/components/parameters/Table"}]
    post:
      tags: [virtual-tables]
      operationId: bulkDocs
      summary: Write several documents, or push revisions
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [docs], properties: {docs: {type: array, items: {type: object}}, new_edits: {type: boolean}}}}}}
      responses:
        "200": {description: One result for each document., content: {application/json: {schema: {type: array, items: {oneOf: [{$ref: "#/components/schemas/Written"}, {$ref: "#/components/schemas/Refused"}]}}}}}
        "201": {description: "With `new_edits: false`, the revisions that were refused.", content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Refused"}}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_bulk_get:
    parameters: [{$ref: "#/components/parameters/Table"}]
    post:
      tags: [virtual-tables]
      operationId: bulkGet
      summary: Read several revisions
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, required: [docs], properties: {docs: {type: array, items: {type: object, properties: {id: {type: string}, rev: {type: string}}}}}}}}}
      responses:
        "200": {description: As in CouchDB., content: {application/json: {schema: {$ref: "#/components/schemas/BulkGetReply"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_revs_diff:
    parameters: [{$ref: "#/components/parameters/Table"}]
    post:
      tags: [virtual-tables]
      operationId: revsDiff
      summary: Which of some revisions the server lacks
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object, additionalProperties: {type: array, items: {type: string}}}}}}
      responses:
        "200": {description: As in CouchDB., content: {application/json: {schema: {$ref: "#/components/schemas/RevsDiffReply"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /{table}/_local/{localId}:
    parameters: [{$ref: "#/components/parameters/Table"}, {name: localId, in: path, required: true, schema: {type: string}}]
    get:
      tags: [virtual-tables]
      operationId: getCheckpoint
      summary: Read one of the caller's checkpoints
      security: [{token: []}]
      responses:
        "200": {description: The document., content: {application/json: {schema: {type: object, required: [_id, _rev]}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    put:
      tags: [virtual-tables]
      operationId: putCheckpoint
      summary: Write one
      security: [{token: []}]
      requestBody: {required: true, content: {application/json: {schema: {type: object}}}}
      responses:
        "201": {$ref: "#/components/responses/Written"}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [virtual-tables]
      operationId: deleteCheckpoint
      summary: Delete one
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/Written"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__bootstrap:
    post:
      tags: [tokens]
      operationId: bootstrap
      summary: Make the user and their personal tenant, as any first request does
      security: [{token: []}]
      responses:
        "200": {description: Both documents., content: {application/json: {schema: {$ref: "#/components/schemas/Bootstrap"}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /__token:
    post:
      tags: [tokens]
      operationId: exchangeToken
      summary: Get a token with the active_tenant_id claim
      description: It never outlives the token presented.
      security: [{token: []}]
      requestBody: {content: {application/json: {schema: {type: object, properties: {active_tenant_id: {type: string}}}}}}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /_session:
    post:
      tags: [session]
      operationId: openSession
      summary: Trade a password or a device key for the cookie `AuthSession`
      description: The cookie stands for a token, except in the back-office API. A page of another origin gets 403 unless `--cors-origin` names it.
      security: []
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/SessionLogin"}}
          application/x-www-form-urlencoded: {schema: {$ref: "#/components/schemas/SessionLogin"}}
      responses:
        "200":
          description: The user and their server roles.
          headers:
            Set-Cookie: {required: true, schema: {type: string}}
          content: {application/json: {schema: {type: object, required: [ok, name, roles], properties: {ok: {type: boolean}, name: {type: string}, roles: {type: array, items: {type: string}}}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "401": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    get:
      tags: [session]
      operationId: getSession
      summary: Tell who is signed in, and their roles
      description: Without credentials, or with a cookie that has ended, `name` is null. Without `--users-api` it is served too, but needs a token.
      security: [{}, {token: []}]
      responses:
        "200":
          description: As in CouchDB.
          content:
            application/json:
              schema:
                type: object
                required: [ok, userCtx, info]
                properties:
                  ok: {type: boolean}
                  userCtx: {type: object, required: [name, roles], properties: {name: {type: string, nullable: true}, roles: {type: array, items: {type: string}}}}
                  info: {type: object}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [session]
      operationId: closeSession
      summary: Have the client drop its cookie
      security: []
      responses:
        "200": {$ref: "#/components/responses/Ok"}
        default: {$ref: "#/components/responses/CouchError"}
  /__inspect/{tenant}/{db}:
    get:
      tags: [inspect]
      operationId: inspectDatabase
      summary: Read the info of any tenant's database
      description: Below it, documents, attachments, `_all_docs`, `_find`, `_history` and, with `as`, `_refused` work as below `/t/{tenant}/{db}`.
      security: [{token: []}]
      parameters:
        - {name: tenant, in: path, required: true, schema: {type: string}}
        - {name: db, in: path, required: true, schema: {type: string}}
        - {name: as, in: query, description: "A member, whose view is shown and cannot be written. Without it, no rule applies.", schema: {type: string}}
      responses:
        "200": {description: As in CouchDB., content: {application/json: {schema: {type: object}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__inspect/{tenant}/{db}/_why/{id}:
    get:
      tags: [inspect]
      operationId: explainVerdict
      summary: Tell why a member may read a document, or may not
      security: [{token: []}]
      parameters:
        - {name: tenant, in: path, required: true, schema: {type: string}}
        - {name: db, in: path, required: true, schema: {type: string}}
        - {name: id, in: path, required: true, schema: {type: string}}
        - {name: as, in: query, required: true, description: The member., schema: {type: string}}
      responses:
        "200": {description: The read rule's verdict., content: {application/json: {schema: {type: object, required: [allowed, text], properties: {allowed: {type: boolean}, text: {type: string}}}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__provider/{issuer}:
    parameters: [{name: issuer, in: path, required: true, description: The issuer's name., schema: {type: string}}]
    post:
      tags: [providers]
      operationId: providerWebhook
      summary: Take a webhook of Clerk or WorkOS, signed with the issuer's provider-webhook-secret
      security: []
      requestBody: {required: true, content: {application/json: {schema: {type: object}}}}
      responses:
        "200": {description: "The event is applied, or changes nothing.", content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}}}}}}
        "401": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/device-keys:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [tokens]
      operationId: createDeviceKey
      summary: Make a key that stands for the caller, as a bearer token or as the password of Basic authentication
      description: "`userId` must be the caller, or `me`. A device key cannot make another."
      security: [{token: []}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [name], properties: {name: {$ref: "#/components/schemas/Name"}}}}}
      responses:
        "201": {description: The new key., content: {application/json: {schema: {$ref: "#/components/schemas/NewDeviceKeyReply"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    get:
      tags: [tokens]
      operationId: listDeviceKeys
      summary: List a user's device keys, as that user or an administrator
      security: [{token: []}]
      responses:
        "200":
          description: Oldest first.
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [id, name, createdAt, lastUsedAt]
                  properties:
                    id: {type: string}
                    name: {type: string}
                    createdAt: {$ref: "#/components/schemas/Timestamp"}
                    lastUsedAt: {type: string, format: date-time, nullable: true, description: To within 15 minutes.}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/device-keys/{keyId}:
    parameters: [{$ref: "#/components/parameters/UserId"}, {name: keyId, in: path, required: true, schema: {type: string}}]
    delete:
      tags: [tokens]
      operationId: revokeDeviceKey
      summary: Revoke a device key and end its feeds, as its user or an administrator
      security: [{token: []}]
      responses:
        "200": {description: Revoked., content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}, id: {type: string}}}}}}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/devices:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    get:
      tags: [client]
      operationId: listDevices
      summary: List what a user's devices have told of their syncs, as that user or an administrator
      security: [{token: []}]
      responses:
        "200":
          description: The latest to report comes first. Without `--users-api` no reports are taken.
          content:
            application/json:
              schema:
                type: array
                items:
                  type: object
                  required: [id, databases]
                  properties:
                    id: {type: string}
                    name: {type: string}
                    databases:
                      type: array
                      items:
                        type: object
                        required: [database, reportedAt, behind, waiting, failing]
                        properties:
                          tenant: {type: string}
                          database: {type: string}
                          reportedAt: {$ref: "#/components/schemas/Timestamp"}
                          behind: {type: integer, nullable: true, description: The writes since the device's position. Null if the user cannot read the database.}
                          waiting: {type: integer, description: The edits that it has yet to push. It counts up to 1000.}
                          failing: {type: boolean}
                          lastError: {type: string}
                          lastErrorAt: {$ref: "#/components/schemas/Timestamp"}
        default: {$ref: "#/components/responses/CouchError"}
  /__users/{userId}/password:
    parameters: [{$ref: "#/components/parameters/UserId"}]
    post:
      tags: [tokens]
      operationId: changeOwnPassword
      summary: Change the caller's password, with `--users-api` only
      description: "`userId` must be the caller, or `me`. It ends their earlier tokens and device keys, so it answers as a login does."
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [currentPassword, newPassword]
              properties:
                currentPassword: {$ref: "#/components/schemas/Password"}
                newPassword: {$ref: "#/components/schemas/Password"}
                remember: {type: boolean}
                deviceName: {$ref: "#/components/schemas/Name"}
      responses:
        "200": {description: A new token., content: {application/json: {schema: {$ref: "#/components/schemas/LoginResponse"}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__dev/token:
    post:
      tags: [tokens]
      operationId: devToken
      summary: Get a token for anyone, with `--dev` only
      security: []
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/DevClaims"}}}}
      responses:
        "200": {$ref: "#/components/responses/Token"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__changes:
    post:
      tags: [client]
      operationId: followDatabases
      summary: Follow the changes of many databases on one connection
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [databases]
              properties:
                once: {type: boolean, description: "Ends the reply after its first line, or after 25 seconds."}
                databases:
                  type: array
                  minItems: 1
                  items:
                    type: object
                    required: [database, since]
                    properties: {tenant: {type: string}, database: {type: string}, subset: {type: string}, since: {description: "A sequence of that database, 0 or `now`."}}
      responses:
        "200":
          description: >-
            Lines of `{index, results, last_seq, pending}`, each with up to 200 changes as in `_changes?style=all_docs`, or of
            `{index, status, error, reason}`, and an empty line every ten seconds. `index` is the database's place in the request.
            After a line with an `error`, that database is no longer followed, nor after one with `pending`: catch up with `_changes` then.
          content: {application/x-ndjson: {schema: {type: string}}}
        "400": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_refused:
    get:
      tags: [client]
      operationId: listRefused
      summary: The caller's own edits that the app's rules refused in the last 30 days, the oldest first
      security: [{token: []}]
      parameters:
        - {name: tenant, in: path, required: true, schema: {type: string}}
        - {name: db, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: The edits.
          content:
            application/json:
              schema:
                type: object
                required: [rows]
                properties:
                  rows:
                    type: array
                    items:
                      type: object
                      required: [id, rev, reason, at, doc]
                      properties:
                        id: {type: string}
                        rev: {type: string}
                        reason: {type: string}
                        at: {type: string, format: date-time}
                        doc: {type: object, nullable: true, description: Null if there was no room to keep the edit.}
                        recovering: {type: boolean, description: "The edit was not undone on its device, since the database was recovering from a restore."}
        "403": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_refused/{id}:
    parameters:
      - {name: tenant, in: path, required: true, schema: {type: string}}
      - {name: db, in: path, required: true, schema: {type: string}}
      - {name: id, in: path, required: true, schema: {type: string}}
      - {name: rev, in: query, required: true, schema: {type: string}}
    post:
      tags: [client]
      operationId: retryRefused
      summary: Have one of the caller's refused edits judged again, and stored if the rules allow it
      security: [{token: []}]
      responses:
        "201": {$ref: "#/components/responses/Revision"}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "409": {$ref: "#/components/responses/CouchError"}
        "507": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [client]
      operationId: dismissRefused
      summary: Dismiss one of the caller's refused edits
      security: [{token: []}]
      responses:
        "200": {$ref: "#/components/responses/Revision"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_subset/{name}/_select:
    put:
      tags: [client]
      operationId: selectSubset
      summary: Define or change one of the caller's subsets, in an app with rules
      description: The path without `/_select` is then a database, which holds what the caller may read and any chosen expression matches.
      security: [{token: []}]
      parameters: [{name: tenant, in: path, required: true, schema: {type: string}}, {name: db, in: path, required: true, schema: {type: string}}, {$ref: "#/components/parameters/SubsetName"}]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, description: "Names from the rules' `subsets`, each with its `args`.", additionalProperties: {type: object}}}}
      responses:
        "200": {$ref: "#/components/responses/Ok"}
        "201": {$ref: "#/components/responses/Ok"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_subset/{name}:
    delete:
      tags: [client]
      operationId: endSubset
      summary: End one of the caller's subsets, which then answers 410 `subset_ended`
      security: [{token: []}]
      parameters: [{name: tenant, in: path, required: true, schema: {type: string}}, {name: db, in: path, required: true, schema: {type: string}}, {$ref: "#/components/parameters/SubsetName"}]
      responses:
        "200": {$ref: "#/components/responses/Ok"}
        "400": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        "410": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_history/{id}:
    parameters:
      - {name: tenant, in: path, required: true, schema: {type: string}}
      - {name: db, in: path, required: true, schema: {type: string}}
      - {name: id, in: path, required: true, schema: {type: string}}
    get:
      tags: [client]
      operationId: listVersions
      summary: The versions of a document that the caller may read, the newest first, in an app with rules
      security: [{token: []}]
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 50}}
        - {name: before, in: query, description: "The last page's `next`.", schema: {type: string}}
      responses:
        "200":
          description: A page. It has `next` if there are more.
          content:
            application/json:
              schema:
                type: object
                required: [rows]
                properties:
                  next: {type: string}
                  rows:
                    type: array
                    items:
                      type: object
                      required: [rev, changed, doc]
                      properties:
                        rev: {type: string}
                        at: {type: string, format: date-time}
                        by: {type: string}
                        changed: {type: array, items: {type: string}, description: The fields that differ from the next row.}
                        overwrote: {type: array, items: {type: string}, description: Where it replaced a change that its author had not seen.}
                        deleted: {type: boolean}
                        doc: {type: object}
        "400": {$ref: "#/components/responses/CouchError"}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    post:
      tags: [client]
      operationId: restoreVersion
      summary: Write a version again, with its attachments, as an update of the last live one
      security: [{token: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [rev]
              properties:
                rev: {type: string}
                current: {type: string, description: "The revision that the caller saw as the newest. If the document has changed since, the answer is 409."}
      responses:
        "201": {$ref: "#/components/responses/Revision"}
        "409": {$ref: "#/components/responses/CouchError"}
        "400": {$ref: "#/components/responses/CouchError"}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
    delete:
      tags: [client]
      operationId: eraseVersions
      summary: Erase a document's earlier versions, as the owner or with `DATA_WRITE`
      security: [{token: []}]
      responses:
        "200": {description: They are erased., content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}, id: {type: string}}}}}}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /t/{tenant}/{db}/_sign:
    post:
      tags: [client]
      operationId: signAttachment
      summary: Get a URL that opens one attachment without a token
      security: [{token: []}]
      parameters:
        - {name: tenant, in: path, required: true, schema: {type: string}}
        - {name: db, in: path, required: true, schema: {type: string}}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [id, attachment]
              properties: {id: {type: string}, attachment: {type: string}, ttl: {description: "Seconds, or text such as `90m`. An hour by default, and 7 days at most."}}
      responses:
        "200": {description: The URL., content: {application/json: {schema: {type: object, required: [url], properties: {url: {type: string}}}}}}
        "400": {$ref: "#/components/responses/CouchError"}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__attachment:
    get:
      tags: [client]
      operationId: openAttachment
      summary: The attachment of a signed URL
      security: []
      parameters: [{name: grant, in: query, required: true, schema: {type: string}}]
      responses:
        "200": {description: The attachment., content: {"*/*": {schema: {type: string, format: binary}}}}
        "403": {$ref: "#/components/responses/CouchError"}
        "404": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}
  /__client/couchgate.js:
    get:
      tags: [client]
      operationId: getClientScript
      summary: The client package, as one ES module
      security: []
      responses:
        "200": {description: The module., content: {text/javascript: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /.well-known/jwks.json:
    get:
      tags: [tokens]
      operationId: getPublicKeys
      summary: The keys that verify couchgate's own tokens
      security: []
      responses:
        "200": {description: A JWK set., content: {application/json: {schema: {type: object, required: [keys], properties: {keys: {type: array, items: {type: object}}}}}}}
        default: {$ref: "#/components/responses/CouchError"}
  /health:
    get:
      tags: [health]
      operationId: getHealth
      summary: Whether the server runs. It needs no store
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
        "500": {$ref: "#/components/responses/UsersError"}
        default: {$ref: "#/components/responses/CouchError"}
  /_up:
    get:
      tags: [health]
      operationId: getStoreHealth
      summary: Whether the store answers
      security: []
      responses:
        "200": {$ref: "#/components/responses/Healthy"}
        "503": {$ref: "#/components/responses/CouchError"}
        default: {$ref: "#/components/responses/CouchError"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "A user's JWT. In the back-office API, also an API key."}
    apiKey: {type: apiKey, in: header, name: X-API-Key}

  parameters:
    UserId: {name: userId, in: path, required: true, description: With or without `user_`., schema: {type: string, maxLength: 1024}}
    TenantId: {name: tenantId, in: path, required: true, description: With or without `tenant_`., schema: {type: string, maxLength: 1024}}
    SubsetName: {name: name, in: path, required: true, description: A name for the device., schema: {type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$"}}
    WebhookName: {name: name, in: path, required: true, schema: {type: string, maxLength: 1024}}
    Page: {name: page, in: query, schema: {type: integer, minimum: 1, maximum: 2147483647, default: 1}}
    PageSize: {name: pageSize, in: query, schema: {type: integer, minimum: 1, maximum: 100, default: 20}}
    Search: {name: search, in: query, description: "Any part of the name, address, username or id, in any case, with or without accents.", schema: {type: string, maxLength: 1024}}
    Status: {name: status, in: query, schema: {$ref: "#/components/schemas/StatusFilter"}}
    Table: {name: table, in: path, required: true, schema: {type: string, enum: [__users, __tenants]}}
    Rev: {name: rev, in: query, schema: {type: string}}
    IncludeDeleted: {name: include_deleted, in: query, description: Also what the caller could restore., schema: {type: boolean}}
    IncludeDocs: {name: include_docs, in: query, schema: {type: boolean}}
    Limit: {name: limit, in: query, schema: {type: integer, minimum: 0}}
    Feed: {name: feed, in: query, schema: {type: string, enum: [normal, longpoll, continuous, eventsource]}}
    Since: {name: since, in: query, description: A sequence from this feed or `now`., schema: {type: string}}
    Style: {name: style, in: query, schema: {type: string, enum: [main_only, all_docs]}}
    Heartbeat: {name: heartbeat, in: query, description: In milliseconds., schema: {type: integer}}
    Timeout: {name: timeout, in: query, description: In milliseconds., schema: {type: integer}}

  responses:
    OneUser: {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/User"}}}}
    OnePrincipal: {description: The user., content: {application/json: {schema: {$ref: "#/components/schemas/PrincipalReply"}}}}
    OneForeignUser:
      description: The user, and what the call did.
      headers:
        Cache-Control: {required: true, schema: {type: string, enum: [no-store]}}
      content: {application/json: {schema: {$ref: "#/components/schemas/ForeignUserReply"}}}
    UsersError:
      description: An error. Any route can also answer 400, 401, 403, 405, 413, 415, 429, 500 and 503.
      content: {application/json: {schema: {$ref: "#/components/schemas/ErrorResponse"}}}
    NestedError:
      description: An error. Any route can also answer 400, 401, 403, 405, 413, 415, 429, 500 and 503.
      content: {application/json: {schema: {$ref: "#/components/schemas/NestedErrorResponse"}}}
    ForeignError:
      description: An error. The route can also answer 401, 403, 429, 500 and 503.
      content: {application/json: {schema: {$ref: "#/components/schemas/ForeignErrorResponse"}}}
    SystemError:
      description: An error. The route can also answer 401, 403, 405, 413, 415, 429, 500 and 503.
      content: {application/json: {schema: {$ref: "#/components/schemas/SystemErrorResponse"}}}
    CouchError:
      description: An error. Any route can also answer 401, 403, 413, 415, 429, 500 and 503.
      content: {application/json: {schema: {$ref: "#/components/schemas/CouchErrorResponse"}}}
    Ok: {description: It is done., content: {application/json: {schema: {type: object, required: [ok], properties: {ok: {type: boolean}}}}}}
    Revision: {description: The revision., content: {application/json: {schema: {type: object, properties: {ok: {type: boolean}, id: {type: string}, rev: {type: string}}}}}}
    Written: {description: The new revision., content: {application/json: {schema: {$ref: "#/components/schemas/Written"}}}}
    TenantRows:
      description: >-
        One JSON object a line. A row is `{tenant, doc}` or `{tenant, id, key, value}`. The last line is
        `{count, failed, failed_count}`, or `{error, reason}` if the query broke off.
      content: {application/x-ndjson: {schema: {type: string}}}
    AllDocs: {description: As in CouchDB., content: {application/json: {schema: {$ref: "#/components/schemas/AllDocsReply"}}}}
    Changes:
      description: As in CouchDB. A continuous feed is one row a line.
      content:
        application/json: {schema: {$ref: "#/components/schemas/ChangesReply"}}
        text/event-stream: {schema: {type: string}}
    Token: {description: The token., content: {application/json: {schema: {$ref: "#/components/schemas/TokenReply"}}}}
    Healthy:
      description: It does.
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {type: string}, message: {type: string}}}}}

  schemas:
    Timestamp: {type: string, format: date-time, example: "2026-01-31T09:30:00.000Z", x-go-type: string}
    JsonObject: {type: object, x-go-type: json.RawMessage}
    RoleName: {type: string, enum: [ADMIN, USER, GUEST]}
    Permission: {type: string, enum: [USER_CREATE, USER_READ, USER_UPDATE, USER_DELETE, USER_LIST, USER_ROLE_MANAGE, DATA_READ, DATA_WRITE, TENANT_MANAGE, EVENT_READ]}
    StatusFilter: {type: string, enum: [all, active, deleted], default: all}
    UserStatusFilter: {type: string, enum: [all, active, suspended, deleted], default: all}
    Name: {type: string, minLength: 1, maxLength: 255, description: "Not blank, and without control characters."}
    Email: {type: string, minLength: 1, maxLength: 320, description: One bare address. It is trimmed and lower-cased.}
    Password: {type: string, format: password, minLength: 1, maxLength: 1024}
    Pagination:
      type: object
      additionalProperties: false
      required: [page, pageSize, totalCount, totalPages]
      properties: {page: {type: integer}, pageSize: {type: integer}, totalCount: {type: integer}, totalPages: {type: integer}}

    ErrorResponse:
      type: object
      additionalProperties: false
      required: [code, message]
      properties:
        code:
          type: string
          description: |
            400 `VALIDATION_ERROR` or `INVALID_CREDENTIALS`, 401 `UNAUTHORIZED`, 403 `FORBIDDEN`, 404 `NOT_FOUND`,
            405 `METHOD_NOT_ALLOWED`, 409 `CONFLICT`, 413 `PAYLOAD_TOO_LARGE`, 415 `UNSUPPORTED_MEDIA_TYPE`,
            429 `TOO_MANY_REQUESTS`, 500 `INTERNAL_ERROR`, 503 `SERVICE_UNAVAILABLE`, 507 `INSUFFICIENT_STORAGE`.
        message: {type: string}
        details: {$ref: "#/components/schemas/ErrorDetails"}
    ErrorDetails:
      type: object
      additionalProperties: false
      properties:
        invalidFields: {type: array, items: {$ref: "#/components/schemas/Invalid"}, x-go-type-skip-optional-pointer: true}
        invalidAttributes: {type: array, items: {$ref: "#/components/schemas/Invalid"}, x-go-type-skip-optional-pointer: true}
    Invalid:
      type: object
      additionalProperties: false
      required: [key, reason]
      properties: {key: {type: string}, reason: {type: string}}
    NestedErrorResponse:
      type: object
      additionalProperties: false
      required: [error]
      properties: {error: {$ref: "#/components/schemas/ErrorResponse"}}
    ForeignErrorResponse:
      type: object
      additionalProperties: false
      required: [error, code]
      properties:
        error: {type: string}
        code:
          type: string
          description: |
            400 `user/invalid-identifier` or `user/invalid-parameter`, 401 `user/unauthorized`, 403 `user/forbidden`,
            404 `project/not-found`, 5xx `user/server-error`.
        details: {type: string}
    SystemErrorResponse:
      type: object
      additionalProperties: false
      required: [code, key, message, source]
      properties:
        code: {type: string, description: "`USER_101`, `USER_102`, or `COMMON_` and the status."}
        key:
          type: string
          description: |
            400 `USER_CREATE_ALREADY_EXISTS` (`USER_101`) or `IDEMPOTENCY_KEY_REQUIRED`, 409 `USER_CREATE_EMAIL_TAKEN` (`USER_102`)
            or `IDEMPOTENCY_KEY_REUSED_WITH_DIFFERENT_PAYLOAD`, 422 `VALIDATION_ERROR`. Otherwise the `code` of ErrorResponse.
        message: {type: string}
        source: {type: string, description: "`validation`, `security`, `business` or `system`."}

    LoginRequest:
      type: object
      additionalProperties: false
      required: [password]
      properties:
        username: {type: string, minLength: 1, maxLength: 320, description: A username or an email address.}
        emailAddress: {$ref: "#/components/schemas/Email"}
        password: {$ref: "#/components/schemas/Password"}
        remember: {type: boolean, description: Also make a device key.}
        deviceName: {$ref: "#/components/schemas/Name"}
    LoginResponse:
      type: object
      additionalProperties: false
      required: [token, tokenType, expiresAt, userId]
      properties:
        token: {type: string}
        tokenType: {type: string, example: Bearer}
        expiresAt: {$ref: "#/components/schemas/Timestamp"}
        userId: {type: string}
        deviceKey: {$ref: "#/components/schemas/NewDeviceKeyReply"}
    NewDeviceKeyReply:
      type: object
      required: [id, key]
      properties: {id: {type: string}, key: {type: string, description: It is shown only here.}}
    NewUser:
      type: object
      additionalProperties: false
      required: [username, name, password, emailAddress]
      properties:
        username: {$ref: "#/components/schemas/Name"}
        name: {$ref: "#/components/schemas/Name"}
        password: {$ref: "#/components/schemas/Password"}
        emailAddress: {$ref: "#/components/schemas/Email"}
    UserChange:
      type: object
      additionalProperties: false
      properties:
        username: {$ref: "#/components/schemas/Name"}
        name: {$ref: "#/components/schemas/Name"}
        password: {$ref: "#/components/schemas/Password"}
        emailAddress: {$ref: "#/components/schemas/Email"}
    User:
      type: object
      description: A user who was made by another route may lack a username, a name or an address.
      additionalProperties: false
      required: [id, username, name, emailAddress, roles, createdAt, updatedAt]
      properties:
        id: {type: string}
        username: {type: string, nullable: true}
        name: {type: string, nullable: true}
        emailAddress: {type: string, nullable: true}
        roles: {type: array, items: {$ref: "#/components/schemas/Role"}}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
    Role:
      type: object
      additionalProperties: false
      required: [roleName, permissions]
      properties:
        roleName: {$ref: "#/components/schemas/RoleName"}
        permissions: {type: array, items: {$ref: "#/components/schemas/Permission"}}
    UserPage:
      type: object
      additionalProperties: false
      required: [items, page, pageSize, totalCount, totalPages, hasNext, nextPage]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/User"}}
        page: {type: integer}
        pageSize: {type: integer}
        totalCount: {type: integer}
        totalPages: {type: integer}
        hasNext: {type: boolean}
        nextPage: {type: integer, nullable: true}

    AttributeChanges:
      type: object
      description: Each key needs a definition, and its value is coerced to that type. `null` removes it. Other keys stay.
      x-go-type: map[string]json.RawMessage
      x-go-type-skip-optional-pointer: true
    Identification:
      type: object
      additionalProperties: false
      required: [email]
      properties:
        email: {$ref: "#/components/schemas/Email"}
        name: {$ref: "#/components/schemas/Name"}
        image: {type: string, nullable: true, maxLength: 2048, description: An http or https URL.}
        emailVerified: {type: boolean}
        attributes: {$ref: "#/components/schemas/AttributeChanges"}
    PrincipalChange:
      type: object
      additionalProperties: false
      properties:
        name: {$ref: "#/components/schemas/Name"}
        image: {type: string, nullable: true, maxLength: 2048, description: An http or https URL.}
        emailVerified: {type: boolean}
        attributes: {$ref: "#/components/schemas/AttributeChanges"}
    Principal:
      type: object
      additionalProperties: false
      required: [principalId, userId, name, email, image, emailVerified, attributes, createdAt]
      properties:
        principalId: {type: string}
        userId: {type: string}
        name: {type: string, nullable: true}
        email: {type: string, nullable: true}
        image: {type: string, nullable: true}
        emailVerified: {type: boolean}
        attributes: {$ref: "#/components/schemas/JsonObject"}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        created: {type: boolean, description: Only in the reply of identify.}
    PrincipalReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/Principal"}}}
    PrincipalPage:
      type: object
      required: [data, meta]
      properties: {data: {type: array, items: {$ref: "#/components/schemas/Principal"}}, meta: {$ref: "#/components/schemas/Pagination"}}
    AttributeType: {type: string, enum: [string, number, boolean, date, currency]}
    AttributeTyping: {type: object, additionalProperties: false, required: [type], properties: {type: {$ref: "#/components/schemas/AttributeType"}}}
    AttributeDefinition:
      type: object
      additionalProperties: false
      required: [key, type]
      properties: {key: {type: string}, type: {$ref: "#/components/schemas/AttributeType"}}
    AttributeDefinitionReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/AttributeDefinition"}}}
    AttributeDefinitionList: {type: object, required: [data], properties: {data: {type: array, items: {$ref: "#/components/schemas/AttributeDefinition"}}}}

    ForeignUser:
      type: object
      description: couchgate keeps no birthdate, reputation, location or suspension, so those never change.
      additionalProperties: false
      required: [id, projectId, foreignId, name, username, avatar, bio, birthdate, reputation, location, suspension, metadata, createdAt, updatedAt]
      properties:
        id: {type: string}
        projectId: {type: string}
        foreignId: {type: string}
        name: {type: string, nullable: true}
        username: {type: string, nullable: true}
        avatar: {type: string, nullable: true}
        bio: {type: string, nullable: true}
        birthdate: {type: string, nullable: true}
        reputation: {type: integer}
        location: {type: string, nullable: true}
        suspension: {$ref: "#/components/schemas/Suspension"}
        metadata: {$ref: "#/components/schemas/JsonObject"}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
    Suspension:
      type: object
      required: [isSuspended, reason, startDate, endDate]
      properties:
        isSuspended: {type: boolean}
        reason: {type: string, nullable: true}
        startDate: {type: string, nullable: true}
        endDate: {type: string, nullable: true}
    ForeignUserReply:
      type: object
      additionalProperties: false
      required: [user, created, updated]
      properties: {user: {$ref: "#/components/schemas/ForeignUser"}, created: {type: boolean}, updated: {type: boolean}}

    NewSystemUser:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        email: {type: string, nullable: true, minLength: 1, maxLength: 320}
    SystemUser:
      type: object
      additionalProperties: false
      required: [client_uuid, id, system_uuid, system_user_id, name, email, created_at]
      properties:
        client_uuid: {type: string, description: The user's id without `user_`.}
        id: {type: string}
        system_uuid: {type: string}
        system_user_id: {type: string}
        name: {type: string}
        email: {type: string, nullable: true}
        created_at: {$ref: "#/components/schemas/Timestamp"}

    OverviewReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/Overview"}}}
    Overview:
      type: object
      additionalProperties: false
      required: [time, version, store, instance]
      properties:
        time: {$ref: "#/components/schemas/Timestamp"}
        version: {type: string}
        store: {$ref: "#/components/schemas/StoreHealth"}
        instance: {$ref: "#/components/schemas/InstanceTotals"}
        counts: {$ref: "#/components/schemas/Counts"}
    StoreHealth:
      type: object
      description: A store that has been away for some seconds fails the caller's sign-in too, so the whole reply is then a 503.
      required: [kind, healthy, latencyMs]
      properties:
        kind: {type: string, description: "`embedded` or `couchdb`."}
        healthy: {type: boolean, description: The store answers and takes writes.}
        latencyMs: {type: number, format: double}
        problem: {type: string, description: Why a store that answers does not take writes.}
    InstanceTotals:
      type: object
      description: Of the instance that answered, since it started. Rates are the differences between two replies.
      required: [startedAt, requests, clientErrors, serverErrors, openFeeds]
      properties:
        startedAt: {$ref: "#/components/schemas/Timestamp"}
        requests: {type: integer, format: uint64}
        clientErrors: {type: integer, format: uint64}
        serverErrors: {type: integer, format: uint64}
        openFeeds: {type: integer}
    Counts:
      type: object
      description: Left out while the index is being built, or the store is away. `tenants` includes `teams`.
      required: [users, deletedUsers, tenants, teams, deletedTenants]
      properties: {users: {type: integer}, deletedUsers: {type: integer}, tenants: {type: integer}, teams: {type: integer}, deletedTenants: {type: integer}}
    UserSummary:
      type: object
      required: [id, name, username, email, emailVerified, roles, administrator, deleted, suspended, purged, createdAt, updatedAt]
      properties:
        id: {type: string}
        name: {type: string, nullable: true}
        username: {type: string, nullable: true}
        email: {type: string, nullable: true}
        emailVerified: {type: boolean}
        roles: {type: array, items: {$ref: "#/components/schemas/RoleName"}}
        administrator: {type: boolean, description: By role or by `--admin-sub`.}
        suspended: {type: boolean}
        purged: {type: boolean, description: "True only while a purge is unfinished, and should be repeated. After that the user is not found."}
        lastSeenAt: {type: string, format: date-time, x-go-type: string, description: "The user's last request, to within 15 minutes. Absent if none is known."}
        deleted: {type: boolean}
        deletedAt: {$ref: "#/components/schemas/Timestamp"}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
    UserSummaryPage:
      type: object
      required: [data, meta]
      properties: {data: {type: array, items: {$ref: "#/components/schemas/UserSummary"}}, meta: {$ref: "#/components/schemas/Pagination"}}
    UserDetailReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/UserDetail"}}}
    UserDetail:
      allOf:
        - {$ref: "#/components/schemas/UserSummary"}
        - type: object
          required: [principalId, image, bio, issuer, hasPassword, attributes, metadata, activeTenantId, tenants]
          properties:
            principalId: {type: string}
            image: {type: string, nullable: true}
            bio: {type: string, nullable: true}
            issuer: {type: string, nullable: true, description: The name of the provider that they sign in through.}
            hasPassword: {type: boolean}
            attributes: {$ref: "#/components/schemas/JsonObject"}
            metadata: {$ref: "#/components/schemas/JsonObject"}
            externalId: {$ref: "#/components/schemas/ExternalId"}
            activeTenantId: {type: string}
            tenants: {type: array, description: The personal tenant is made at the first sign-in., items: {$ref: "#/components/schemas/UserTenant"}}
    ExternalId:
      type: object
      required: [kind, scope, id]
      properties:
        kind: {type: string, description: "`foreign` or `system`."}
        scope: {type: string, description: The projectId or the system_uuid.}
        id: {type: string}
    UserTenant:
      type: object
      required: [id, name, role, personal, joinedAt]
      properties:
        id: {type: string}
        name: {type: string}
        role: {type: string, description: "`owner`, `admin`, `member` or `viewer`."}
        personal: {type: boolean}
        joinedAt: {$ref: "#/components/schemas/Timestamp"}
    TenantSummary:
      type: object
      additionalProperties: false
      required: [id, rev, name, personal, applicationId, ownerId, ownerName, memberCount, metadata, deleted, createdAt, updatedAt]
      properties:
        id: {type: string}
        rev: {type: string, description: Its `_rev` in `/__tenants`.}
        name: {type: string}
        personal: {type: boolean}
        applicationId: {type: string}
        ownerId: {type: string}
        ownerName: {type: string, nullable: true}
        memberCount: {type: integer}
        metadata: {$ref: "#/components/schemas/JsonObject"}
        deleted: {type: boolean}
        deletedAt: {$ref: "#/components/schemas/Timestamp"}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
    TenantSummaryReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/TenantSummary"}}}
    TenantSummaryPage:
      type: object
      required: [data, meta]
      properties: {data: {type: array, items: {$ref: "#/components/schemas/TenantSummary"}}, meta: {$ref: "#/components/schemas/Pagination"}}
    TenantSize:
      type: object
      additionalProperties: false
      required: [id, name, personal, deleted, size, maxSize, ownMaxSize]
      properties:
        id: {type: string}
        name: {type: string}
        personal: {type: boolean}
        deleted: {type: boolean}
        size: {type: integer, format: int64, description: In bytes.}
        maxSize: {type: integer, format: int64, nullable: true, description: The quota that applies.}
        ownMaxSize: {type: boolean, description: False if that is `--max-tenant-size`.}
    TenantSizePage:
      type: object
      required: [data, meta, measuredAt]
      properties:
        data: {type: array, items: {$ref: "#/components/schemas/TenantSize"}}
        meta: {$ref: "#/components/schemas/Pagination"}
        measuredAt: {$ref: "#/components/schemas/Timestamp"}
    Database:
      type: object
      additionalProperties: false
      required: [name, docCount, deletedDocCount, dataBytes, fileBytes]
      properties:
        name: {type: string, description: As clients know it.}
        docCount: {type: integer, format: int64}
        deletedDocCount: {type: integer, format: int64}
        dataBytes: {type: integer, format: int64, description: CouchDB's `sizes.active`.}
        fileBytes: {type: integer, format: int64, description: CouchDB's `sizes.file`.}
        recoveringUntil: {$ref: "#/components/schemas/Timestamp"}
    RecentError:
      type: object
      additionalProperties: false
      required: [method, route, status, error, reason, count, lastAt, lastUser, lastRequestId]
      properties:
        method: {type: string}
        route: {type: string, description: The pattern that the path matched.}
        status: {type: integer}
        error: {type: string, description: "CouchDB's word for it, or empty."}
        reason: {type: string}
        count: {type: integer}
        lastAt: {$ref: "#/components/schemas/Timestamp"}
        lastUser: {type: string, nullable: true}
        lastRequestId: {type: string}
    RecentErrorList: {type: object, required: [data], properties: {data: {type: array, items: {$ref: "#/components/schemas/RecentError"}}}}
    AuditEntry:
      type: object
      additionalProperties: false
      required: [at, action, actor, details]
      properties:
        at: {$ref: "#/components/schemas/Timestamp"}
        action: {type: string}
        actor: {type: string, description: "A user's id, `apikey:` and a key's id, or `operator`."}
        details: {type: object, additionalProperties: {type: string}}
    AuditPage:
      type: object
      required: [data, names, next, keptDays]
      properties:
        data: {type: array, items: {$ref: "#/components/schemas/AuditEntry"}}
        names: {type: object, additionalProperties: {type: string}, description: "The present names of the users, tenants and API keys on this page, by id."}
        next: {type: string, nullable: true, description: Null at the trail's end.}
        keptDays: {type: integer}
    DatabaseList: {type: object, required: [data], properties: {data: {type: array, items: {$ref: "#/components/schemas/Database"}}}}
    Webhook:
      type: object
      additionalProperties: false
      required: [name, host, types, app, when, deliveredBy, waiting, cause, gone, failed, lastError]
      properties:
        name: {type: string}
        host: {type: string, description: "The rest of the URL is not shown, since it may hold a secret."}
        types: {type: array, items: {type: string}, description: Empty for all.}
        app: {type: string, description: Empty for all.}
        when: {type: string}
        deliveredBy: {type: string, nullable: true, description: The instance that delivers it now.}
        waiting: {type: integer}
        oldestWaitingAt: {$ref: "#/components/schemas/Timestamp"}
        cause: {type: string, nullable: true, description: "Why the latest attempt failed, while events are retried or held back."}
        gone: {type: boolean, description: "The receiver answered 410, so nothing is sent until a retry is asked for."}
        pausedUntil: {$ref: "#/components/schemas/Timestamp"}
        failed: {type: integer, description: Events that are kept for replay.}
        lastError: {type: string, nullable: true, description: Why the newest of those was given up.}
    WebhookList: {type: object, required: [data], properties: {data: {type: array, items: {$ref: "#/components/schemas/Webhook"}}}}
    FailedDelivery:
      type: object
      additionalProperties: false
      required: [id, type, tenant, recordedAt, error]
      properties:
        id: {type: string, description: The event's.}
        type: {type: string}
        tenant: {type: string}
        database: {type: string, x-go-type-skip-optional-pointer: true}
        docId: {type: string, x-go-type-skip-optional-pointer: true}
        user: {type: string, x-go-type-skip-optional-pointer: true}
        recordedAt: {$ref: "#/components/schemas/Timestamp"}
        error: {type: string}
    FailedDeliveryPage:
      type: object
      required: [data, meta]
      properties: {data: {type: array, items: {$ref: "#/components/schemas/FailedDelivery"}}, meta: {$ref: "#/components/schemas/Pagination"}}
    Replay:
      type: object
      additionalProperties: false
      required: [replayed, failedAgain, remaining, lastError]
      properties:
        replayed: {type: integer}
        failedAgain: {type: integer}
        remaining: {type: integer, description: Failed events that are still kept.}
        lastError: {type: string, nullable: true}
    ReplayReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/Replay"}}}
    WebhookTest:
      type: object
      additionalProperties: false
      required: [delivered, error]
      properties: {delivered: {type: boolean}, error: {type: string, nullable: true}}
    WebhookTestReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/WebhookTest"}}}
    NewApiKey:
      type: object
      additionalProperties: false
      required: [name]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        permissions: {type: array, minItems: 1, maxItems: 10, description: By default the `USER_` permissions that the caller has., items: {$ref: "#/components/schemas/Permission"}}
        apps: {type: array, minItems: 1, items: {type: string, minLength: 1}, description: Limits the key to the data of these apps.}
        tenants: {type: array, minItems: 1, items: {type: string, minLength: 1, maxLength: 1024}, description: Limits the key to these tenants.}
    ApiKey:
      type: object
      additionalProperties: false
      required: [id, name, permissions, createdBy, createdAt]
      properties:
        id: {type: string}
        name: {type: string}
        permissions: {type: array, items: {$ref: "#/components/schemas/Permission"}}
        createdBy: {type: string, description: "A user's id, `apikey:` and a key's id, or `operator` for the command line."}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        apps: {type: array, minItems: 1, items: {type: string, minLength: 1}, description: Limits the key to the data of these apps.}
        tenants: {type: array, minItems: 1, items: {type: string, minLength: 1, maxLength: 1024}, description: Limits the key to these tenants.}
        key: {type: string, description: Only in the reply that creates it.}
    ApiKeyReply: {type: object, required: [data], properties: {data: {$ref: "#/components/schemas/ApiKey"}}}
    ApiKeyList: {type: object, required: [data], properties: {data: {type: array, items: {$ref: "#/components/schemas/ApiKey"}}}}

    CouchErrorResponse:
      type: object
      required: [error, reason, detail, status_code]
      properties: {error: {type: string}, reason: {type: string}, detail: {type: string}, status_code: {type: integer}}
    Written:
      type: object
      required: [ok, _id, _rev, id, rev]
      properties: {ok: {type: boolean}, _id: {type: string}, _rev: {type: string}, id: {type: string}, rev: {type: string}}
    Refused:
      allOf:
        - {$ref: "#/components/schemas/CouchErrorResponse"}
        - {type: object, required: [_id, id], properties: {_id: {type: string}, id: {type: string}, rev: {type: string}}}
    TenantRole: {type: string, enum: [owner, admin, member, viewer]}
    Groups: {type: array, nullable: true, maxItems: 32, items: {type: string, minLength: 1, maxLength: 64}, description: "Labels on a membership, for rules. A reply leaves an empty list out."}
    Duration:
      description: Seconds, or a text such as `90m`.
      oneOf: [{type: number}, {type: string}]
    UserDocument:
      type: object
      additionalProperties: false
      required: [_id, _rev, type, sub, personalTenantId, tenantIds, tenants, active_tenant_id, createdAt, updatedAt]
      properties:
        _id: {type: string}
        _rev: {type: string}
        _revisions: {type: object}
        type: {type: string, enum: [user]}
        sub: {type: string}
        email: {type: string}
        name: {type: string}
        personalTenantId: {type: string}
        tenantIds: {type: array, items: {type: string}}
        tenants: {type: array, items: {$ref: "#/components/schemas/Membership"}}
        active_tenant_id: {type: string}
        suspended: {type: boolean}
        eraseAt: {$ref: "#/components/schemas/Timestamp"}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
        deleted: {type: boolean}
        deletedAt: {$ref: "#/components/schemas/Timestamp"}
    Membership:
      type: object
      additionalProperties: false
      required: [tenantId, role, personal, joinedAt]
      properties:
        tenantId: {type: string}
        role: {$ref: "#/components/schemas/TenantRole"}
        personal: {type: boolean}
        joinedAt: {$ref: "#/components/schemas/Timestamp"}
        groups: {$ref: "#/components/schemas/Groups"}
    UserEdit:
      type: object
      description: The document's other fields may be sent back unchanged.
      properties:
        _rev: {type: string, description: "If given, it must be the current one."}
        name: {type: string, nullable: true}
        email: {type: string, nullable: true, description: One's own new address is unverified.}
        active_tenant_id: {type: string}
    TenantDocument:
      type: object
      additionalProperties: false
      required: [_id, _rev, type, name, userId, userIds, applicationId, createdAt, updatedAt]
      properties:
        _id: {type: string}
        _rev: {type: string}
        _revisions: {type: object}
        type: {type: string, enum: [tenant]}
        name: {type: string}
        userId: {type: string, description: The owner.}
        userIds: {type: array, items: {type: string}}
        applicationId: {type: string}
        metadata: {type: object}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        updatedAt: {$ref: "#/components/schemas/Timestamp"}
        deleted: {type: boolean}
        deletedAt: {$ref: "#/components/schemas/Timestamp"}
    TenantEdit:
      type: object
      description: A new team needs a name. The document's other fields may be sent back unchanged.
      properties:
        _id: {type: string, description: "For a new team, `tenant_` and 16 to 64 of a-z, 0-9 and -."}
        _rev: {type: string, description: "If given, it must be the current one."}
        name: {$ref: "#/components/schemas/Name"}
        userId: {type: string, description: The owner of a team that an API key or an administrator makes.}
        metadata: {type: object, nullable: true}
    Member:
      type: object
      required: [userId, name, role, joinedAt, etag]
      properties:
        etag: {type: string, description: "For `If-Match`. It changes with the role and the groups, and on joining again."}
        userId: {type: string}
        name: {type: string}
        role: {$ref: "#/components/schemas/TenantRole"}
        joinedAt: {$ref: "#/components/schemas/Timestamp"}
        groups: {$ref: "#/components/schemas/Groups"}
    NewInvitation:
      type: object
      additionalProperties: false
      required: [role]
      properties:
        role: {$ref: "#/components/schemas/TenantRole"}
        groups: {$ref: "#/components/schemas/Groups"}
        email: {type: string, description: Only a user who has verified this address can accept.}
        expiresIn: {$ref: "#/components/schemas/Duration"}
    Invitation:
      type: object
      additionalProperties: false
      required: [id, role, createdBy, createdAt, expiresAt]
      properties:
        id: {type: string}
        token: {type: string}
        role: {$ref: "#/components/schemas/TenantRole"}
        groups: {$ref: "#/components/schemas/Groups"}
        email: {type: string}
        createdBy: {type: string}
        createdAt: {$ref: "#/components/schemas/Timestamp"}
        expiresAt: {$ref: "#/components/schemas/Timestamp"}
    Usage:
      type: object
      additionalProperties: false
      required: [size, maxSize, ownMaxSize, full, databases]
      properties:
        size: {type: integer, description: In bytes.}
        maxSize: {type: integer, nullable: true, description: The quota that applies.}
        ownMaxSize: {type: boolean, description: False if that is `--max-tenant-size`.}
        full: {type: boolean, description: Writes that add data get 507.}
        databases: {type: array, items: {type: object, required: [name, size], properties: {name: {type: string}, size: {type: integer}}}}
    EventType:
      type: string
      enum: [document.changed, database.deleted, user.created, user.updated, user.deleted, tenant.created, tenant.updated, tenant.deleted, member.added, member.updated, member.removed]
    Event:
      type: object
      description: Also the body of a webhook.
      additionalProperties: false
      required: [id, type, tenant, timestamp]
      properties:
        id: {type: string, description: The same each time that this event is delivered.}
        timestamp: {$ref: "#/components/schemas/Timestamp"}
        type: {$ref: "#/components/schemas/EventType"}
        tenant: {type: string, description: "For a user's event, their personal tenant."}
        database: {type: string}
        doc_id: {type: string}
        rev: {type: string}
        deleted: {type: boolean}
        by: {type: string, description: "In an app with rules, the user or API key that wrote the revision."}
        changed: {type: array, items: {type: string}, description: "In an app with rules, the top-level fields written since the document's last event. Absent if that is not known."}
        doc: {type: object}
        user: {type: string}
        role: {$ref: "#/components/schemas/TenantRole"}
        groups: {$ref: "#/components/schemas/Groups"}
    TableInfo:
      type: object
      required: [db_name, doc_count, doc_del_count, update_seq]
      properties: {db_name: {type: string}, doc_count: {type: integer}, doc_del_count: {type: integer}, update_seq: {type: integer}}
    ChangesReply:
      type: object
      required: [results, last_seq, pending]
      properties:
        results:
          type: array
          items:
            type: object
            required: [seq, id, changes]
            properties:
              seq: {type: integer}
              id: {type: string}
              changes: {type: array, items: {type: object, required: [rev], properties: {rev: {type: string}}}}
              deleted: {type: boolean}
              doc: {type: object}
        last_seq: {type: integer}
        pending: {type: integer}
    AllDocsReply:
      type: object
      required: [total_rows, offset, rows]
      properties: {total_rows: {type: integer}, offset: {type: integer}, rows: {type: array, items: {type: object, required: [key]}}}
    BulkGetReply:
      type: object
      required: [results]
      properties: {results: {type: array, items: {type: object, required: [id, docs]}}}
    RevsDiffReply:
      type: object
      additionalProperties: {type: object, required: [missing], properties: {missing: {type: array, items: {type: string}}}}
    Bootstrap:
      type: object
      additionalProperties: false
      required: [active_tenant_id, user_doc, tenant_doc, bootstrapped]
      properties:
        active_tenant_id: {type: string}
        user_doc: {$ref: "#/components/schemas/UserDocument"}
        tenant_doc: {$ref: "#/components/schemas/TenantDocument"}
        bootstrapped: {type: boolean, description: Whether this call did the work.}
    DevClaims:
      type: object
      additionalProperties: false
      required: [sub]
      properties:
        sub: {type: string}
        email: {type: string}
        email_verified: {type: boolean, default: true}
        name: {type: string}
        admin: {type: boolean}
        active_tenant_id: {type: string}
        ttl: {$ref: "#/components/schemas/Duration"}
    SessionLogin: {type: object, required: [password], description: Give `name` or `username`., properties: {name: {type: string}, username: {type: string}, password: {type: string}}}
    TokenReply:
      type: object
      additionalProperties: false
      required: [token, expires_at]
      properties: {token: {type: string}, expires_at: {$ref: "#/components/schemas/Timestamp"}}
