// The five transactions as PL/pgSQL, one call each. They read, write and return what those in tpcc/transactions do.

import { range } from '../../../tpcc/random.js';
import { DISTRICTS, districtColumn } from '../../../tpcc/schema.js';
import { UNUSED_ITEM } from '../../../tpcc/transactions/new-order.js';

const addressOf = (prefix: string): string =>
  `concat_ws(', ', ${prefix}_street_1, ${prefix}_street_2, ${prefix}_city, ${prefix}_state, ${prefix}_zip)`;

const DISTRICT_TEXT = `CASE d ${range(1, DISTRICTS)
  .map((district) => `WHEN ${district} THEN ${districtColumn(district)}`)
  .join(' ')} END`;

const findCustomer = (warehouse: string, district: string): string => `
  IF c IS NULL THEN
    namesakes := ARRAY(SELECT c_id FROM customer
      WHERE c_w_id = ${warehouse} AND c_d_id = ${district} AND c_last = surname ORDER BY c_first, c_id);
    c := namesakes[(cardinality(namesakes) + 1) / 2];
  END IF;`;

export const FUNCTIONS = `
CREATE FUNCTION new_order(w int, d int, c int, moment bigint, items int[], suppliers int[], quantities int[])
RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  district_tax int; o int; buyer record; line record; subtotal bigint := 0;
  amounts int[] := '{}'; texts text[] := '{}'; shown json[] := '{}';
BEGIN
  SELECT w_tax, c_last, c_credit, c_discount INTO STRICT buyer FROM warehouse, customer
    WHERE w_id = w AND c_w_id = w AND c_d_id = d AND c_id = c;
  UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = w AND d_id = d
    RETURNING d_next_o_id - 1, d_tax INTO STRICT o, district_tax;
  FOR n IN 1..cardinality(items) LOOP
    UPDATE stock
      SET s_quantity = s_quantity - quantities[n] + CASE WHEN s_quantity - quantities[n] >= 10 THEN 0 ELSE 91 END,
        s_ytd = s_ytd + quantities[n], s_order_cnt = s_order_cnt + 1,
        s_remote_cnt = s_remote_cnt + (suppliers[n] <> w)::int
      FROM item WHERE i_id = items[n] AND s_w_id = suppliers[n] AND s_i_id = items[n]
      RETURNING i_name, i_price, s_quantity, i_price * quantities[n] AS amount, ${DISTRICT_TEXT} AS s_dist,
        CASE WHEN i_data LIKE '%ORIGINAL%' AND s_data LIKE '%ORIGINAL%' THEN 'B' ELSE 'G' END AS brand
      INTO line;
    EXIT WHEN NOT FOUND;
    subtotal := subtotal + line.amount;
    amounts[n] := line.amount;
    texts[n] := line.s_dist;
    shown[n] := json_build_array(line.i_name, line.s_quantity, line.brand, line.i_price, line.amount);
  END LOOP;
  INSERT INTO orders VALUES (w, d, o, c, moment, NULL, cardinality(items), (w = ALL (suppliers))::int);
  INSERT INTO new_order VALUES (w, d, o);
  INSERT INTO order_line SELECT w, d, o, n, items[n], suppliers[n], NULL, quantities[n], amounts[n], texts[n]
    FROM generate_series(1, cardinality(amounts)) AS n;
  IF cardinality(amounts) < cardinality(items) THEN RAISE '${UNUSED_ITEM}'; END IF;
  RETURN json_build_object('order', o, 'lastName', buyer.c_last, 'credit', buyer.c_credit,
    'discount', buyer.c_discount, 'warehouseTax', buyer.w_tax, 'districtTax', district_tax,
    'total', floor(subtotal * (1 - buyer.c_discount / 1e4::float8) * (1 + (buyer.w_tax + district_tax) / 1e4::float8) + 0.5),
    'lines', shown);
END $$;

CREATE FUNCTION payment(w int, d int, cw int, cd int, c int, surname text, amount int, moment bigint)
RETURNS json LANGUAGE plpgsql AS $$
DECLARE namesakes int[]; payer record; home record; branch record;
BEGIN
  ${findCustomer('cw', 'cd')}
  UPDATE customer
    SET c_balance = c_balance - amount, c_ytd_payment = c_ytd_payment + amount, c_payment_cnt = c_payment_cnt + 1,
      c_data = CASE c_credit
        WHEN 'BC' THEN left(concat_ws(' ', c, cd, cw, d, w, amount, '|', c_data), 500) ELSE c_data END
    WHERE c_w_id = cw AND c_d_id = cd AND c_id = c
    RETURNING c_id AS id,
      concat_ws(', ', concat_ws(' ', c_first, c_middle, c_last), ${addressOf('c')}, c_phone) AS contact,
      c_since AS since, c_credit AS credit, c_credit_lim AS credit_limit, c_discount AS discount,
      c_balance AS balance, CASE c_credit WHEN 'BC' THEN left(c_data, 200) END AS notes
    INTO STRICT payer;
  UPDATE district SET d_ytd = d_ytd + amount WHERE d_w_id = w AND d_id = d
    RETURNING d_name, ${addressOf('d')} AS address INTO STRICT branch;
  -- The row that every payment wants comes last, so that it is held for the shortest time.
  UPDATE warehouse SET w_ytd = w_ytd + amount WHERE w_id = w
    RETURNING w_name, ${addressOf('w')} AS address INTO STRICT home;
  INSERT INTO history VALUES (w, d, cw, cd, c, moment, amount, home.w_name || '    ' || branch.d_name);
  RETURN json_build_object('warehouseAddress', home.address, 'districtAddress', branch.address, 'payer', payer);
END $$;

CREATE FUNCTION order_status(w int, d int, c int, surname text) RETURNS json LANGUAGE plpgsql STABLE AS $$
DECLARE namesakes int[]; asker record; latest record;
BEGIN
  ${findCustomer('w', 'd')}
  SELECT c_id, c_first, c_middle, c_last, c_balance INTO STRICT asker FROM customer
    WHERE c_w_id = w AND c_d_id = d AND c_id = c;
  SELECT o_id, o_entry_d, o_carrier_id INTO STRICT latest FROM orders
    WHERE o_w_id = w AND o_d_id = d AND o_c_id = c ORDER BY o_id DESC LIMIT 1;
  RETURN json_build_object('customer', asker, 'order', latest, 'lines', (SELECT json_agg(line) FROM (
    SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
    WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = latest.o_id ORDER BY ol_number) AS line));
END $$;

CREATE FUNCTION delivery(w int, carrier int, moment bigint) RETURNS json LANGUAGE plpgsql AS $$
DECLARE o int; c int; delivered json[] := '{}';
BEGIN
  FOR d IN 1..${DISTRICTS} LOOP
    DELETE FROM new_order WHERE no_w_id = w AND no_d_id = d AND no_o_id =
      (SELECT no_o_id FROM new_order WHERE no_w_id = w AND no_d_id = d ORDER BY no_o_id LIMIT 1 FOR UPDATE)
      RETURNING no_o_id INTO o;
    CONTINUE WHEN NOT FOUND;
    UPDATE orders SET o_carrier_id = carrier WHERE o_w_id = w AND o_d_id = d AND o_id = o RETURNING o_c_id INTO STRICT c;
    WITH lines AS (UPDATE order_line SET ol_delivery_d = moment WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id = o
      RETURNING ol_amount)
    UPDATE customer SET c_balance = c_balance + (SELECT sum(ol_amount) FROM lines), c_delivery_cnt = c_delivery_cnt + 1
      WHERE c_w_id = w AND c_d_id = d AND c_id = c;
    delivered := delivered || json_build_array(d, o);
  END LOOP;
  RETURN to_json(delivered);
END $$;

CREATE FUNCTION stock_level(w int, d int, threshold int) RETURNS int LANGUAGE plpgsql STABLE AS $$
DECLARE upcoming int;
BEGIN
  SELECT d_next_o_id INTO STRICT upcoming FROM district WHERE d_w_id = w AND d_id = d;
  RETURN (SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_w_id = ol_w_id AND s_i_id = ol_i_id
    WHERE ol_w_id = w AND ol_d_id = d AND ol_o_id >= upcoming - 20 AND ol_o_id < upcoming AND s_quantity < threshold);
END $$;
`;
