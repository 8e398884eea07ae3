// The Protobuf schema of Hrana 3. The field numbers and types are the protocol's. Where it has several messages with
// the same fields, one serves for all. A row is declared as `bytes`, which on the wire is the same as a nested message,
// because each row has been encoded already.

import protobuf from 'protobufjs';

const SCHEMA = `
syntax = "proto3";

message Empty {}
message Error { string message = 1; optional string code = 2; }
message Value {
  oneof type { Empty null = 1; sint64 integer = 2; double float = 3; string text = 4; bytes blob = 5; }
}
message Row { repeated Value values = 1; }
message NamedArg { string name = 1; Value value = 2; }
message Statement {
  optional string sql = 1; optional int32 sql_id = 2;
  repeated Value args = 3; repeated NamedArg named_args = 4; optional bool want_rows = 5;
}
message Conditions { repeated Condition conditions = 1; }
message Condition {
  oneof type {
    uint32 ok = 1; uint32 error = 2; Condition not = 3; Conditions and = 4; Conditions or = 5; Empty is_autocommit = 6;
  }
}
message Step { Condition condition = 1; Statement statement = 2; }
message Batch { repeated Step steps = 1; }
message SqlId { int32 sql_id = 1; string sql = 2; }

message Column { optional string name = 1; optional string decltype = 2; }
message Result {
  repeated Column columns = 1; repeated bytes rows = 2; uint64 changes = 3; optional sint64 last_insert_rowid = 4;
}
message BatchResult { map<uint32, Result> results = 1; map<uint32, Error> errors = 2; }
message Description {
  repeated Column parameters = 1; repeated Column columns = 2; bool is_explain = 3; bool is_read_only = 4;
}
message StepBegin { uint32 step = 1; repeated Column columns = 2; }
message StepEnd { uint64 changes = 1; optional sint64 last_insert_rowid = 2; }
message StepError { uint32 step = 1; Error failure = 2; }
message CursorEntry {
  oneof entry { StepBegin step_begin = 1; StepEnd step_end = 2; StepError step_error = 3; bytes row = 4; Error error = 5; }
}
message ExecuteResponse { Result result = 1; }
message BatchResponse { BatchResult result = 1; }
message DescribeResponse { Description result = 1; }
message AutocommitResponse { bool is_autocommit = 1; }
message FetchResponse { repeated CursorEntry entries = 1; bool is_done = 2; }

// Over WebSocket
message ClientMessage { oneof type { Hello hello = 1; SocketRequest request = 2; } }
message Hello { optional string token = 1; }
message SocketRequest {
  int32 id = 1;
  oneof type {
    StreamId open_stream = 2; StreamId close_stream = 3; SocketExecute execute = 4; SocketBatch batch = 5;
    OpenCursor open_cursor = 6; CursorId close_cursor = 7; CursorId fetch_cursor = 8; SocketSql sequence = 9;
    SocketSql describe = 10; SqlId store_sql = 11; SqlId close_sql = 12; StreamId get_autocommit = 13;
  }
}
message StreamId { int32 stream_id = 1; }
message SocketExecute { int32 stream_id = 1; Statement statement = 2; }
message SocketBatch { int32 stream_id = 1; Batch batch = 2; }
message SocketSql { int32 stream_id = 1; optional string sql = 2; optional int32 sql_id = 3; }
message OpenCursor { int32 stream_id = 1; int32 cursor_id = 2; Batch batch = 3; }
message CursorId { int32 cursor_id = 1; uint32 max_count = 2; }
message ServerMessage {
  oneof kind { Empty hello_ok = 1; HelloError hello_error = 2; SocketResponse ok = 3; SocketError error = 4; }
}
message HelloError { Error error = 1; }
message SocketError { int32 id = 1; Error error = 2; }
message SocketResponse {
  int32 id = 1;
  oneof kind {
    Empty open_stream = 2; Empty close_stream = 3; ExecuteResponse execute = 4; BatchResponse batch = 5;
    Empty open_cursor = 6; Empty close_cursor = 7; FetchResponse fetch_cursor = 8; Empty sequence = 9;
    DescribeResponse describe = 10; Empty store_sql = 11; Empty close_sql = 12; AutocommitResponse get_autocommit = 13;
  }
}

// Over HTTP
message Pipeline { optional string baton = 1; repeated PipelineRequest requests = 2; }
message PipelineRequest {
  oneof type {
    Empty close = 1; PipelineExecute execute = 2; PipelineBatch batch = 3; PipelineSql sequence = 4;
    PipelineSql describe = 5; SqlId store_sql = 6; SqlId close_sql = 7; Empty get_autocommit = 8;
  }
}
message PipelineExecute { Statement statement = 1; }
message PipelineBatch { Batch batch = 1; }
message PipelineSql { optional string sql = 1; optional int32 sql_id = 2; }
message CursorRequest { optional string baton = 1; Batch batch = 2; }
message PipelineReply { optional string baton = 1; optional string base_url = 2; repeated PipelineResult results = 3; }
message PipelineResult { oneof kind { PipelineResponse ok = 1; Error error = 2; } }
message PipelineResponse {
  oneof kind {
    Empty close = 1; ExecuteResponse execute = 2; BatchResponse batch = 3; Empty sequence = 4;
    DescribeResponse describe = 5; Empty store_sql = 6; Empty close_sql = 7; AutocommitResponse get_autocommit = 8;
  }
}
`;

const { root } = protobuf.parse(SCHEMA, { keepCase: true });

export function messageType(name: string): protobuf.Type {
  return root.lookupType(name);
}
