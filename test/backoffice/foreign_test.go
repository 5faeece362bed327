package backoffice_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"couchgate/test/harness"
)

func TestAForeignIDIsCreatedReadAndUpdated(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	full := foreign("foreignId", "ext/é 1", "name", "Lee", "username", "lee", "avatar", "https://example.com/l.png", "bio", "Two\nlines",
		"metadata", `{"lang":"en","n":12345678901234567890}`, "secureMetadata", `{"pin":"`+secure+`"}`)
	created := o.Get(t, full).Want(201)
	id, at := created.String("user.id"), created.String("user.createdAt")
	assert.JSONEq(t, `{"created":true,"updated":false,"user":{"id":"`+id+`","projectId":"notes","foreignId":"ext/é 1","name":"Lee","username":"lee",
		"avatar":"https://example.com/l.png","bio":"Two\nlines","birthdate":null,"reputation":0,"location":null,
		"suspension":{"isSuspended":false,"reason":null,"startDate":null,"endDate":null},
		"metadata":{"lang":"en","n":12345678901234567890},"createdAt":"`+at+`","updatedAt":"`+at+`"}}`, created.Text())
	assert.Contains(t, created.Text(), "12345678901234567890")

	call := func(pairs ...string) string { return foreign(append(pairs, "foreignId", "ext/é 1")...) }
	for _, same := range []string{full, call(), call("metadata", `{ "n": 12345678901234567890, "lang": "en" }`)} {
		assert.Equal(t, with(created.Doc(""), "created", false), o.Get(t, same).Want(200).Doc(""))
	}
	for _, change := range [][]string{
		{"name", "Lee B"}, {"username", "leeb"}, {"avatar", "http://example.com/2"}, {"bio", ""}, {"metadata", `{"tz":"UTC"}`},
		{"secureMetadata", `{"pin":"` + secure + `2"}`}, {"secureMetadata", "null"},
	} {
		reply := o.Get(t, call(change...)).Want(200)
		assert.True(t, reply.Bool("updated"), change)
		assert.False(t, o.Get(t, call(change...)).Bool("updated"), change)
	}
	last := o.Get(t, call()).At("user")
	assert.Equal(t, doc{"tz": "UTC"}, last.Doc("metadata"))
	assert.Nil(t, last.Doc("")["bio"])
	assert.Greater(t, last.String("updatedAt"), at)
	assert.Equal(t, "leeb", o.Get(t, "/users/"+id).Want(200).String("username"))
	assert.Equal(t, "http://example.com/2", o.Get(t, "/api/v1/users/"+id).Want(200).String("data.image"))

	o.Get(t, strings.Replace(call(), "notes", "chat", 1)).Want(201)
	o.Get(t, foreign("foreignId", "EXT/é 1")).Want(201)

	o.Delete(t, "/users/"+id).Want(204)
	successor := o.Get(t, call()).Want(201).String("user.id")
	assert.NotEqual(t, id, successor)
	o.admin(t).Post(t, "/__users/"+id+"/restore", nil).Want(200)
	assert.Equal(t, successor, o.Get(t, call()).Want(200).String("user.id"))
	assert.NotContains(t, o.server.Log(), "foreignId")
}

func TestBadForeignCallsCreateNobody(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t, "--max-metadata-size", "1KiB")
	for _, path := range []string{
		foreign(), foreign("name", "x"), foreign("foreignId", ""), foreign("foreignId", " "), foreign("foreignId", "a\x00"),
		foreign("foreignId", strings.Repeat("x", 256)), foreign("foreignId", "a", "foreignId", "b"),
	} {
		for _, reply := range []string{o.Get(t, path).Want(400).Text(), o.admin(t).Get(t, path).Want(400).Text()} {
			assert.JSONEq(t, `{"error":"Missing or invalid foreign user ID.","code":"user/invalid-identifier"}`, reply)
		}
	}
	for _, bad := range [][]string{
		{"metadata", `{"`}, {"metadata", `[1]`}, {"metadata", ``}, {"metadata", `{} x`}, {"metadata", `{"a":"` + strings.Repeat("x", 1024) + `"}`},
		{"metadata", strings.Repeat(`{"a":`, 65) + "1" + strings.Repeat("}", 65)}, {"secureMetadata", `{"pin":` + secure}, {"secureMetadata", `"` + secure + `"`},
		{"securemetadata", `{"pin":"` + secure + `"}`}, {"avatar", "javascript:alert(1)"}, {"name", "a\nb"}, {"username", " x"},
	} {
		reply := o.Get(t, foreign(append(bad, "foreignId", "x")...)).Want(400)
		assert.Equal(t, "user/invalid-parameter", reply.String("code"))
		assert.Contains(t, reply.String("error"), bad[0])
	}
	o.Get(t, foreign("foreignId", "x")+`&secureMetadata={"pin":"a&`+secure+`"}`).Want(400)
	assert.Equal(t, "project/not-found", o.Get(t, "/other/users/by-foreign-id?foreignId=x").Want(404).String("code"))
	assert.Equal(t, "user/unauthorized", o.anyone.Get(t, foreign("foreignId", "x", "secureMetadata", secure)).Want(401).String("code"))
	assert.Equal(t, []string{"user_root"}, o.list(t, "").Pluck("items", "id"))
}

func TestTheForeignRouteLeavesADatabaseItsPaths(t *testing.T) {
	harness.SkipOnCouchDB(t)
	o := open(t)
	const path = "/notes/users/by-foreign-id"
	user, admin := o.server.User(t, "ann").With("Content-Type", "text/plain"), o.server.Admin(t, "root").With("Content-Type", "text/plain")
	rev := user.Put(t, path, "hers").Want(201).String("rev")
	assert.Equal(t, "hers", user.Get(t, path).Want(200).Text())
	assert.Equal(t, "hers", user.Get(t, "/t/ann_personal"+path).Want(200).Text())
	assert.Equal(t, rev, user.Get(t, "/notes/users").Want(200).String("_rev"))
	user.Delete(t, path+"?rev="+rev).Want(200)
	rev = admin.Put(t, path, "his").Want(201).String("rev")
	assert.Equal(t, "his", admin.Get(t, path+"?rev="+rev).Want(200).Text())
}
