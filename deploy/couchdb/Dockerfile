# The settings are copied in, not mounted, because the image's entry point takes ownership of all that is below /opt/couchdb.
FROM couchdb:3.5.2
COPY --chown=couchdb:couchdb couchgate.ini /opt/couchdb/etc/default.d/20-couchgate.ini
COPY --chown=couchdb:couchdb single-node.ini /opt/couchdb/etc/default.d/21-single-node.ini
COPY couchdb-up /usr/local/bin/couchdb-up
RUN chmod 755 /usr/local/bin/couchdb-up
