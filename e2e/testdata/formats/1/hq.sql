--
-- PostgreSQL database dump
--



-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: rowcast; Type: SCHEMA; Schema: -; Owner: -
--

CREATE SCHEMA rowcast;


--
-- Name: capture_1(); Type: FUNCTION; Schema: rowcast; Owner: -
--

CREATE FUNCTION rowcast.capture_1() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
#variable_conflict use_column
-- Key: "name" "pg_catalog.text"
DECLARE
    _new text;
    _old text;
    _count bigint := 1;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        BEGIN
            EXECUTE E'INSERT INTO rowcast.changes (tbl, shape, n, keys) SELECT 1, -740566367, count(*), concat(array_agg("name")) FROM (SELECT "name", (row_number() OVER () - 1) / 4096 AS _slice FROM ONLY ' || TG_RELID::regclass::text || E') _r GROUP BY _slice';
            -- An older snapshot or a policy may have hidden some of the rows.
            IF current_setting('transaction_isolation') = 'read committed' AND NOT row_security_active(TG_RELID) THEN
                RETURN NULL;
            END IF;
        EXCEPTION WHEN OTHERS THEN
            NULL;
        END;
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (1, -740566367, 1, NULL);
        RETURN NULL;
    END IF;

    BEGIN
        SELECT concat(array_agg("name")), count(*) INTO _new, _count
        FROM (SELECT "name" FROM _rows LIMIT 4096 + 1) _r;
        IF _count = 0 THEN
            RETURN NULL;
        ELSIF TG_OP = 'UPDATE' THEN
            SELECT concat(array_agg("name")) INTO _old FROM (SELECT "name" FROM _old_rows LIMIT 4096) _r;
        END IF;
    EXCEPTION WHEN OTHERS THEN
        _new := NULL;
        _count := 1;
    END;

    IF _count > 4096 THEN
        IF TG_OP = 'UPDATE' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 1, -740566367, count(*), concat(array_agg("name")) FROM (SELECT "name", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice
            UNION
            SELECT 1, -740566367, count(*), concat(array_agg("name")) FROM (SELECT "name", (row_number() OVER () - 1) / 4096 AS _slice FROM _old_rows) _r GROUP BY _slice;
        ELSIF TG_OP = 'INSERT' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT -1, -740566367, count(*), concat(array_agg("name")) FROM (SELECT "name", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        ELSE
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 1, -740566367, count(*), concat(array_agg("name")) FROM (SELECT "name", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        END IF;
        RETURN NULL;
    END IF;

    INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (CASE TG_OP WHEN 'INSERT' THEN -1 ELSE 1 END, -740566367, _count, _new);
    IF _old <> _new THEN
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (1, -740566367, _count, _old);
    END IF;
    RETURN NULL;
END
$$;


--
-- Name: FUNCTION capture_1(); Type: COMMENT; Schema: rowcast; Owner: -
--

COMMENT ON FUNCTION rowcast.capture_1() IS 'Zs8UjTLaZEfkPhW1w/3+PgtIONXBcbI+DO11wFOQCPo=';


--
-- Name: capture_2(); Type: FUNCTION; Schema: rowcast; Owner: -
--

CREATE FUNCTION rowcast.capture_2() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
#variable_conflict use_column
-- Key: "id" "pg_catalog.int4"
DECLARE
    _new text;
    _old text;
    _count bigint := 1;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        BEGIN
            EXECUTE E'INSERT INTO rowcast.changes (tbl, shape, n, keys) SELECT 2, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM ONLY ' || TG_RELID::regclass::text || E') _r GROUP BY _slice';
            -- An older snapshot or a policy may have hidden some of the rows.
            IF current_setting('transaction_isolation') = 'read committed' AND NOT row_security_active(TG_RELID) THEN
                RETURN NULL;
            END IF;
        EXCEPTION WHEN OTHERS THEN
            NULL;
        END;
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (2, -1199003839, 1, NULL);
        RETURN NULL;
    END IF;

    BEGIN
        SELECT concat(array_agg("id")), count(*) INTO _new, _count
        FROM (SELECT "id" FROM _rows LIMIT 4096 + 1) _r;
        IF _count = 0 THEN
            RETURN NULL;
        ELSIF TG_OP = 'UPDATE' THEN
            SELECT concat(array_agg("id")) INTO _old FROM (SELECT "id" FROM _old_rows LIMIT 4096) _r;
        END IF;
    EXCEPTION WHEN OTHERS THEN
        _new := NULL;
        _count := 1;
    END;

    IF _count > 4096 THEN
        IF TG_OP = 'UPDATE' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 2, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice
            UNION
            SELECT 2, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _old_rows) _r GROUP BY _slice;
        ELSIF TG_OP = 'INSERT' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT -2, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        ELSE
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 2, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        END IF;
        RETURN NULL;
    END IF;

    INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (CASE TG_OP WHEN 'INSERT' THEN -2 ELSE 2 END, -1199003839, _count, _new);
    IF _old <> _new THEN
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (2, -1199003839, _count, _old);
    END IF;
    RETURN NULL;
END
$$;


--
-- Name: FUNCTION capture_2(); Type: COMMENT; Schema: rowcast; Owner: -
--

COMMENT ON FUNCTION rowcast.capture_2() IS 'gWPvXrlf9omMm/bjBbYABgn5s1bXSBzOGgSJwP4v2BA=';


--
-- Name: capture_3(); Type: FUNCTION; Schema: rowcast; Owner: -
--

CREATE FUNCTION rowcast.capture_3() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
#variable_conflict use_column
-- Key: "id" "pg_catalog.int4"
DECLARE
    _new text;
    _old text;
    _count bigint := 1;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        BEGIN
            EXECUTE E'INSERT INTO rowcast.changes (tbl, shape, n, keys) SELECT 3, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM ONLY ' || TG_RELID::regclass::text || E') _r GROUP BY _slice';
            -- An older snapshot or a policy may have hidden some of the rows.
            IF current_setting('transaction_isolation') = 'read committed' AND NOT row_security_active(TG_RELID) THEN
                RETURN NULL;
            END IF;
        EXCEPTION WHEN OTHERS THEN
            NULL;
        END;
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (3, -1199003839, 1, NULL);
        RETURN NULL;
    END IF;

    BEGIN
        SELECT concat(array_agg("id")), count(*) INTO _new, _count
        FROM (SELECT "id" FROM _rows LIMIT 4096 + 1) _r;
        IF _count = 0 THEN
            RETURN NULL;
        ELSIF TG_OP = 'UPDATE' THEN
            SELECT concat(array_agg("id")) INTO _old FROM (SELECT "id" FROM _old_rows LIMIT 4096) _r;
        END IF;
    EXCEPTION WHEN OTHERS THEN
        _new := NULL;
        _count := 1;
    END;

    IF _count > 4096 THEN
        IF TG_OP = 'UPDATE' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 3, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice
            UNION
            SELECT 3, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _old_rows) _r GROUP BY _slice;
        ELSIF TG_OP = 'INSERT' THEN
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT -3, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        ELSE
            INSERT INTO rowcast.changes (tbl, shape, n, keys)
            SELECT 3, -1199003839, count(*), concat(array_agg("id")) FROM (SELECT "id", (row_number() OVER () - 1) / 4096 AS _slice FROM _rows) _r GROUP BY _slice;
        END IF;
        RETURN NULL;
    END IF;

    INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (CASE TG_OP WHEN 'INSERT' THEN -3 ELSE 3 END, -1199003839, _count, _new);
    IF _old <> _new THEN
        INSERT INTO rowcast.changes (tbl, shape, n, keys) VALUES (3, -1199003839, _count, _old);
    END IF;
    RETURN NULL;
END
$$;


--
-- Name: FUNCTION capture_3(); Type: COMMENT; Schema: rowcast; Owner: -
--

COMMENT ON FUNCTION rowcast.capture_3() IS 'bWL3XvBZjpwd9BEGyYac0gF3EoeXKBijZJ8h4B8tajI=';


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: cells; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.cells (
    name text NOT NULL,
    x text,
    y text
);


--
-- Name: strict; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.strict (
    id integer NOT NULL,
    n integer,
    CONSTRAINT small CHECK ((n < 10))
);


--
-- Name: t; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.t (
    id integer NOT NULL,
    v text
);


--
-- Name: changes; Type: TABLE; Schema: rowcast; Owner: -
--

CREATE TABLE rowcast.changes (
    xid xid8 DEFAULT pg_current_xact_id() NOT NULL,
    id bigint DEFAULT (((((date_part('epoch'::text, clock_timestamp()) * (62500)::double precision))::bigint & (16777215)::bigint) << 38) | (uuid_hash_extended(gen_random_uuid(), (0)::bigint) & '274877906943'::bigint)) NOT NULL,
    at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    tbl bigint NOT NULL,
    shape integer NOT NULL,
    n integer NOT NULL,
    keys text
)
WITH (toast_tuple_target='8160', vacuum_truncate='false', autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='2000', autovacuum_vacuum_cost_delay='0');
ALTER TABLE ONLY rowcast.changes ALTER COLUMN keys SET STATISTICS 0;
ALTER TABLE ONLY rowcast.changes ALTER COLUMN keys SET STORAGE EXTERNAL;


--
-- Name: ledger; Type: TABLE; Schema: rowcast; Owner: -
--

CREATE TABLE rowcast.ledger (
    key bytea NOT NULL,
    value bytea NOT NULL
)
WITH (fillfactor='70', toast_tuple_target='8160', vacuum_truncate='false', autovacuum_vacuum_scale_factor='0.05');
ALTER TABLE ONLY rowcast.ledger ALTER COLUMN value SET STATISTICS 0;
ALTER TABLE ONLY rowcast.ledger ALTER COLUMN value SET STORAGE EXTERNAL;


--
-- Name: migrations; Type: TABLE; Schema: rowcast; Owner: -
--

CREATE TABLE rowcast.migrations (
    version bigint NOT NULL,
    dirty boolean NOT NULL
);


--
-- Name: strides; Type: TABLE; Schema: rowcast; Owner: -
--

CREATE TABLE rowcast.strides (
    sequence regclass NOT NULL,
    increment bigint NOT NULL
);


--
-- Data for Name: cells; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.cells (name, x, y) FROM stdin;
k	x0	y1
\.


--
-- Data for Name: strict; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.strict (id, n) FROM stdin;
1	5
\.


--
-- Data for Name: t; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.t (id, v) FROM stdin;
1	baseline
4	baseline
2	won
5	drained
6	logged
\.


--
-- Data for Name: changes; Type: TABLE DATA; Schema: rowcast; Owner: -
--

COPY rowcast.changes (xid, id, at, tbl, shape, n, keys) FROM stdin;
774	3220951245044545633	2026-12-23 18:40:01.861556+00	-3	-1199003839	1	{6}
\.


--
-- Data for Name: ledger; Type: TABLE DATA; Schema: rowcast; Owner: -
--

COPY rowcast.ledger (key, value) FROM stdin;
\\x6e00000000	\\x7b226964223a31333131383433383031353439363232303039392c226e616d65223a226871222c226e6578745f6e756d626572223a342c226f726967696e73223a5b343139333735373631313235323138353238302c302c302c302c302c302c302c305d7d
\\x68000000020104	\\x3f6e657720726f7720666f722072656c6174696f6e2022737472696374222076696f6c6174657320636865636b20636f6e73747261696e742022736d616c6c2202010473fbb9a19927bfd604d0cccbaeadd4b10602d8015b7b226e616d65223a226964222c2274797065223a22494e5445474552222c22636c617373223a22696e7465676572222c2273697a65223a382c22656e67696e65223a2273716c697465227d2c7b226e616d65223a226e222c2274797065223a22494e5445474552222c22636c617373223a22696e7465676572222c2273697a65223a382c22656e67696e65223a2273716c697465227d2c7b226e616d65223a226578747261222c2274797065223a2254455854222c22636c617373223a2274657874222c22656e67696e65223a2273716c697465227d5d0c0104016403067061726b6564
\\x7600000003ba333ea27282cced	\\x02
\\x7000000002058000000000000000	\\x0006b373fbb9a19927bfd608d0cccbaeadd4b106ee760bbc5000000000
\\x6a40000000000000003a333853f4c6f8c000000002c8795f91	\\x0015031368712f62363065306464656531613165646333
\\x7040000000031368712f62363065306464656531613165646333	\\x0001133a333853f4c6f8c00492bdb4aeadd4b1060f55c7a6
\\x7240000000031368712f62363065306464656531613165646333	\\x031368712f6236306530646465653161316564633304be017b226e616d65223a226871222c22656e67696e65223a22706f737467726573222c2272656c65617365223a22646576656c222c2267726f757073223a5b2264656661756c74225d2c22616464726573736573223a5b223132372e302e302e313a3234313837225d2c226c697374656e223a223132372e302e302e313a3234313837222c22686f7374223a22337030326e796236786f6e6577222c226669786564223a747275652c22706c616365223a226969336d3373303970306d79227d
\\x76400000003a333853f4c6f8c0	\\x02
\\x6a400000000000000073fbb9a19927bfd6000000028c373c92	\\x0017031573686f702f39663662653834323664326661353339
\\x7040000000031573686f702f39663662653834323664326661353339	\\x00011373fbb9a19927bfd604c8e6b5aeadd4b10639bcbef7
\\x7240000000031573686f702f39663662653834323664326661353339	\\x031573686f702f3966366265383432366432666135333904bf017b226e616d65223a2273686f70222c22656e67696e65223a2273716c697465222c2272656c65617365223a22646576656c222c2267726f757073223a5b2264656661756c74225d2c22616464726573736573223a5b223132372e302e302e313a3238363033225d2c226c697374656e223a223132372e302e302e313a3238363033222c22686f7374223a22337030326e796236786f6e6577222c226669786564223a747275652c22706c616365223a2233656d6b78767a316f76656f77227d
\\x7440000000	\\x7b226e756d626572223a313037333734313832342c226e616d65223a225c75303030306d656d62657273222c226a6f75726e616c223a7b22776569676874223a31382c227061676573223a327d2c22726f7773223a327d
\\x764000000073fbb9a19927bfd6	\\x02
\\x7300000000	\\xd8189a14dd41521200
\\x6a000000010000000073fbb9a19927bfd6000000044d75f6d0	\\x000303016b
\\x6a000000020000000073fbb9a19927bfd6000000046906dc4b	\\x0009058000000000000000
\\x7400000002	\\x7b226e756d626572223a322c226e616d65223a22737472696374222c226964656e74697479223a5b7b226e616d65223a226964222c2274797065223a22696e7465676572227d5d2c22736861706573223a5b5b7b226e616d65223a226964222c2274797065223a22696e7465676572222c226964223a317d2c7b226e616d65223a226e222c2274797065223a22696e7465676572222c226964223a327d5d5d2c22696e7374616c6c6564223a747275652c226361707475726564223a747275652c226a6f75726e616c223a7b22776569676874223a392c227061676573223a317d2c227061726b6564223a312c227370696c6c6564223a317d
\\x760000000173fbb9a19927bfd6	\\x04
\\x760000000273fbb9a19927bfd6	\\x04
\\x78000000020102	\\x000201020000000000000000000000415b7b226e616d65223a226578747261222c2274797065223a2254455854222c22636c617373223a2274657874222c22656e67696e65223a2273716c697465227d5d0903077370696c6c6564
\\x6a00000003000000003a333853f4c6f8c000000004d40cba5c	\\x0009058000000000000000
\\x7400000003	\\x7b226e756d626572223a332c226e616d65223a2274222c226964656e74697479223a5b7b226e616d65223a226964222c2274797065223a22696e7465676572227d5d2c22736861706573223a5b5b7b226e616d65223a226964222c2274797065223a22696e7465676572222c226964223a317d2c7b226e616d65223a2276222c2274797065223a2274657874222c226964223a327d5d5d2c22696e7374616c6c6564223a747275652c226361707475726564223a747275652c22756e73656e74223a747275652c227365656473223a2241626f7a50714a7967737a744167222c226a6f75726e616c223a7b22776569676874223a392c227061676573223a317d7d
\\x630000000103016b	\\x046e616d6573fbb9a19927bfd604d0cccbaeadd4b10602254c690e6bc079c6017873fbb9a19927bfd604d0cccbaeadd4b10602de73fe2b8507733101793a333853f4c6f8c008f0fbeaaeadd4b106002ec2f60752ad9cc9
\\x700000000103016b	\\x0001033a333853f4c6f8c010f0fbeaaeadd4b1065331c098
\\x7000000003058000000000000000	\\x002c2373fbb9a19927bfd60ca0acdbaeadd4b10699947ae00b3a333853f4c6f8c004d6b70f1200b420a517989d
\\x7400000001	\\x7b226e756d626572223a312c226e616d65223a2263656c6c73222c226964656e74697479223a5b7b226e616d65223a226e616d65222c2274797065223a2274657874227d5d2c22736861706573223a5b5b7b226e616d65223a226e616d65222c2274797065223a2274657874222c226964223a317d2c7b226e616d65223a2278222c2274797065223a2274657874222c226964223a327d2c7b226e616d65223a2279222c2274797065223a2274657874222c226964223a337d5d5d2c22696e7374616c6c6564223a747275652c226361707475726564223a747275652c22756e73656e74223a747275652c227072696d6564223a747275652c226a6f75726e616c223a7b22776569676874223a31382c227061676573223a317d7d
\\x6a000000030000000073fbb9a19927bfd6000000065a0256cd	\\x0009058000000000000000
\\x6a80000003000000003a333853f4c6f8c000000006a9d0e5b5	\\x0012031061383437616532323631373366333137
\\x7080000003031061383437616532323631373366333137	\\x0001133a333853f4c6f8c00cd8f3e0aeadd4b1069ab957f3
\\x7280000003031061383437616532323631373366333137	\\x03106138343761653232363137336633313704ee0210636f6e63757272656e74207772697465d0f3e0aeadd4b1060201043a333853f4c6f8c004ecfbdaaeadd4b106008d015b7b226e616d65223a226964222c2274797065223a22696e7465676572222c22636c617373223a22696e7465676572222c2273697a65223a342c22656e67696e65223a22706f737467726573227d2c7b226e616d65223a2276222c2274797065223a2274657874222c22636c617373223a2274657874222c22656e67696e65223a22706f737467726573227d5d08010403046c6f737402010473fbb9a19927bfd606a0acdbaeadd4b1060089015b7b226e616d65223a226964222c2274797065223a22494e5445474552222c22636c617373223a22696e7465676572222c2273697a65223a382c22656e67696e65223a2273716c697465227d2c7b226e616d65223a2276222c2274797065223a2254455854222c22636c617373223a2274657874222c22656e67696e65223a2273716c697465227d5d0701040303776f6e
\\x7480000003	\\x7b226e756d626572223a323134373438333635312c226e616d65223a22222c226a6f75726e616c223a7b22776569676874223a392c227061676573223a317d2c22726f7773223a317d
\\x760000000373fbb9a19927bfd6	\\x06
\\x76800000033a333853f4c6f8c0	\\x06
\\x768000000373fbb9a19927bfd6	\\x08
\\x6a00000001000000003a333853f4c6f8c000000008a98f70c0	\\x000303016b
\\x6a00000003000000003a333853f4c6f8c000000008c9b20535	\\x0009058000000000000000
\\x76000000013a333853f4c6f8c0	\\x08
\\x76000000033a333853f4c6f8c0	\\x08
\.


--
-- Data for Name: migrations; Type: TABLE DATA; Schema: rowcast; Owner: -
--

COPY rowcast.migrations (version, dirty) FROM stdin;
1	f
\.


--
-- Data for Name: strides; Type: TABLE DATA; Schema: rowcast; Owner: -
--

COPY rowcast.strides (sequence, increment) FROM stdin;
\.


--
-- Name: cells cells_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.cells
    ADD CONSTRAINT cells_pkey PRIMARY KEY (name);


--
-- Name: strict strict_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.strict
    ADD CONSTRAINT strict_pkey PRIMARY KEY (id);


--
-- Name: t t_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.t
    ADD CONSTRAINT t_pkey PRIMARY KEY (id);


--
-- Name: changes changes_pkey; Type: CONSTRAINT; Schema: rowcast; Owner: -
--

ALTER TABLE ONLY rowcast.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (xid, id);


--
-- Name: ledger ledger_pkey; Type: CONSTRAINT; Schema: rowcast; Owner: -
--

ALTER TABLE ONLY rowcast.ledger
    ADD CONSTRAINT ledger_pkey PRIMARY KEY (key);


--
-- Name: migrations migrations_pkey; Type: CONSTRAINT; Schema: rowcast; Owner: -
--

ALTER TABLE ONLY rowcast.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);


--
-- Name: strides strides_pkey; Type: CONSTRAINT; Schema: rowcast; Owner: -
--

ALTER TABLE ONLY rowcast.strides
    ADD CONSTRAINT strides_pkey PRIMARY KEY (sequence);


--
-- Name: cells rowcast_1_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_1_delete AFTER DELETE ON public.cells REFERENCING OLD TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_1();


--
-- Name: cells rowcast_1_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_1_insert AFTER INSERT ON public.cells REFERENCING NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_1();


--
-- Name: cells rowcast_1_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_1_truncate BEFORE TRUNCATE ON public.cells FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_1();


--
-- Name: cells rowcast_1_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_1_update AFTER UPDATE ON public.cells REFERENCING OLD TABLE AS _old_rows NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_1();


--
-- Name: strict rowcast_2_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_2_delete AFTER DELETE ON public.strict REFERENCING OLD TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_2();


--
-- Name: strict rowcast_2_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_2_insert AFTER INSERT ON public.strict REFERENCING NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_2();


--
-- Name: strict rowcast_2_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_2_truncate BEFORE TRUNCATE ON public.strict FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_2();


--
-- Name: strict rowcast_2_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_2_update AFTER UPDATE ON public.strict REFERENCING OLD TABLE AS _old_rows NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_2();


--
-- Name: t rowcast_3_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_3_delete AFTER DELETE ON public.t REFERENCING OLD TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_3();


--
-- Name: t rowcast_3_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_3_insert AFTER INSERT ON public.t REFERENCING NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_3();


--
-- Name: t rowcast_3_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_3_truncate BEFORE TRUNCATE ON public.t FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_3();


--
-- Name: t rowcast_3_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER rowcast_3_update AFTER UPDATE ON public.t REFERENCING OLD TABLE AS _old_rows NEW TABLE AS _rows FOR EACH STATEMENT EXECUTE FUNCTION rowcast.capture_3();


--
-- Name: FUNCTION capture_1(); Type: ACL; Schema: rowcast; Owner: -
--

REVOKE ALL ON FUNCTION rowcast.capture_1() FROM PUBLIC;


--
-- Name: FUNCTION capture_2(); Type: ACL; Schema: rowcast; Owner: -
--

REVOKE ALL ON FUNCTION rowcast.capture_2() FROM PUBLIC;


--
-- Name: FUNCTION capture_3(); Type: ACL; Schema: rowcast; Owner: -
--

REVOKE ALL ON FUNCTION rowcast.capture_3() FROM PUBLIC;


--
-- PostgreSQL database dump complete
--



